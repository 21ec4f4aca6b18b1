"""The hook of a filter whose estimate and spread are not those of equally likely members."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from torchdarn.analysis.memory import Memory
from torchdarn.analysis.problem import Context
from torchdarn.models.forecast import Witness
from torchdarn.observations.observed import Observed


class Estimate(NamedTuple):
    mean: Tensor  # [batch, state], in the model's space
    deviation: Tensor  # of each variable, likewise
    centre: Tensor  # the mean in the filter's space
    weights: Tensor | None = None  # [batch, member], which sum to 1

    def spread(self, size: int | None = None) -> Tensor:
        """Of the first `size` variables. It is finite only if the mean is."""
        return (self.deviation.square() + 0 * self.mean).detach()[:, :size].mean(-1).sqrt()


class Advanced(NamedTuple):
    members: Tensor
    means: Tensor  # [batch, step, state]
    spreads: Tensor  # [batch, step]
    memory: Memory  # the entries that have changed


class Belief(ABC):
    """What a filter's members and memory stand for, and how that goes from one step to the next.

    Members are in the filter's space, and the memory is that of the experiments in `rows`.
    """

    def __init__(self, context: Context) -> None:
        self.context = context

    @abstractmethod
    def estimate(self, members: Tensor, memory: Memory) -> Estimate: ...

    @abstractmethod
    def _take_step(
        self, members: Tensor, memory: Memory, rows: Tensor, step: int, witness: Witness | None
    ) -> tuple[Tensor, Memory]:
        """From `step` to the next: the members, and the entries of the memory that change."""

    def advance(
        self, members: Tensor, memory: Memory, rows: Tensor, start: int, steps: int, witness: Witness | None = None
    ) -> Advanced:
        changed: Memory = {}
        means, spreads = [], []
        for step in range(start, start + steps):
            members, changed = self._take_step(members, memory | changed, rows, step, witness)
            estimate = self.estimate(members, memory | changed)
            means.append(estimate.mean)
            spreads.append(estimate.spread())
        return Advanced(members, torch.stack(means, 1), torch.stack(spreads, 1), changed)

    def hand_in(
        self, members: Tensor, memory: Memory, rows: Tensor, last: int | None, step: int
    ) -> tuple[Tensor, Memory]:
        """In place of `advance`, for members that were forecast elsewhere since the analysis at step `last`."""
        return members, {}

    def without(self, failed: Tensor, memory: Memory) -> Memory:
        """The entries that change when the members `failed`, [batch, member], count no more."""
        raise NotImplementedError


def innovation_series(observed: Observed, *statistics: Tensor) -> dict[str, Tensor]:
    """From what `innovation_statistics` gives. A filter with a `Belief` puts these among its own series."""
    chi_square, log_determinant, squares = (part.to(observed.count.dtype) for part in statistics)
    usual = observed.usual_square
    return {
        "chi_square": chi_square,
        "log_determinant": log_determinant + observed.noise_log_determinant,
        "innovation_ratio": squares / (observed.count if usual is None else observed.count * usual),
    }


def of_rows(memory: Memory, rows: Tensor) -> Memory:
    return {name: tensor if len(tensor) == len(rows) else tensor[rows] for name, tensor in memory.items()}


def with_rows(memory: Memory, rows: Tensor, changed: Memory) -> Memory:
    return memory | {name: memory[name].index_copy(0, rows, new) for name, new in changed.items()}
