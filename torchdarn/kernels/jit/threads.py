"""Kernels on Numba's pool of threads, wherever that is safe, and else on the caller's thread."""

import os
import threading
from functools import cache
from typing import Any

import numba
import torch
from llvmlite import binding

from torchdarn.kernels.jit.shares import shared_out

_pool = threading.Lock()  # Numba's workqueue layer aborts if two Python threads enter it
_most: int = numba.config.NUMBA_NUM_THREADS  # type: ignore[attr-defined]


def _leave_the_pool() -> None:
    """Numba's OpenMP layer ends a forked child that enters it."""
    global _most
    _most = 1


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_leave_the_pool)


def workers(tasks: int) -> int:
    """How many threads to split the tasks over: torch's setting governs the kernels too."""
    return min(torch.get_num_threads(), _most, tasks)


@cache
def _parallel_for() -> int:
    usual = torch.get_num_threads()
    numba.get_num_threads()  # starts the pool, which resets the OpenMP count that it shares with torch
    torch.set_num_threads(usual)
    return binding.address_of_symbol("numba_parallel_for")


class Threaded:
    """A function that ends in a loop over `prange(count)`. Each thread repeats the assignments before the loop.

    It is called with the number of its tasks before its own arguments.
    """

    def __init__(self, function: Any) -> None:
        self._kernel = shared_out(function)

    def __call__(self, tasks: int, *arguments: Any) -> None:
        if tasks <= 1 or (threads := workers(tasks)) <= 1 or not _pool.acquire(blocking=False):
            return self._kernel(0, 1, *arguments)
        try:
            return self._kernel(_parallel_for(), threads, *arguments)
        finally:
            _pool.release()
