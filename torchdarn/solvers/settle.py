"""Run an iteration on a batch in which each experiment stops by itself."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Protocol, Self, TypeVar

import torch
from torch import Tensor

from torchdarn.process import openmp

State = TypeVar("State", bound=Any)  # a named tuple of [batch, ...] tensors, one of them `active`


class _Batched(Protocol):
    def take(self, rows: Tensor) -> Self: ...


Task = TypeVar("Task", bound=_Batched)


def short_chunks(limit: int, syncs_freely: bool) -> Iterator[int]:
    """Chunk lengths for a few costly iterations. Only on a CPU is it free to synchronise after each one."""
    length = 1 if syncs_freely else 3
    return itertools.repeat(length, -(-limit // length))


def choose(accept: Tensor, new: Tensor, old: Tensor) -> Tensor:
    return torch.where(accept[(slice(None), *[None] * (new.ndim - 1))], new, old)


def settle(
    task: Task,
    state: State,
    advance: Callable[[Task, State, int, int], State],
    chunks: Iterable[int],
    compact: bool = True,
    first: int = 0,
) -> State:
    """Call `advance(task, state, first iteration, length)` for each chunk length, while any experiment is active.

    `advance` must leave inactive experiments unchanged. The host synchronises once a chunk, and with `compact`
    drops those that have stopped, through `task.take(rows)`.
    """
    result, rows = state, None

    def merge_rows() -> State:
        if rows is None:
            return state
        return type(state)(*(whole.index_copy(0, rows, part) for whole, part in zip(result, state, strict=True)))

    for length in chunks:
        openmp.at_work()
        running = state.active.nonzero()[:, 0]
        if len(running) == 0:
            break
        if compact and len(running) < len(state.active):
            result = merge_rows()
            rows = running if rows is None else rows[running]
            task, state = task.take(running), type(state)(*(part[running] for part in state))
        state = advance(task, state, first, length)
        first += length
    return merge_rows()
