"""Kernels on Numba's pool of threads, wherever that is safe, and else on the caller's thread."""

import os
import threading
from typing import Any

import numba
import torch

from torchdarn.kernels.compiling import compiled

_pool = threading.Lock()  # Numba's workqueue layer aborts if two Python threads enter it
_asked = threading.local()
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


class Threaded:
    """A function with a `prange`. It is called with the number of its tasks before its own arguments."""

    def __init__(self, function: Any) -> None:
        self._alone, self._pooled = compiled(function), compiled(function, parallel=True)

    def __call__(self, tasks: int, *arguments: Any) -> None:
        threads = workers(tasks)
        if threads <= 1 or not _pool.acquire(blocking=False):
            return self._alone(*arguments)
        try:
            if threads != getattr(_asked, "threads", None):
                usual, _asked.threads = torch.get_num_threads(), threads
                numba.set_num_threads(threads)
                torch.set_num_threads(usual)  # starting the pool resets the OpenMP count that it shares with torch
            return self._pooled(*arguments)
        finally:
            _pool.release()
