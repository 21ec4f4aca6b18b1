"""Kernels on Numba's pool of threads, wherever that is safe, and else on the caller's thread."""

import os
import threading
from typing import Any

import numba
import torch

from torchdarn.kernels.compiling import compiled

_pool = threading.Lock()  # Numba's workqueue layer aborts if two Python threads enter it
_pool_process = os.getpid()  # and its OpenMP layer ends a forked child that does
_asked = threading.local()


def workers(tasks: int) -> int:
    """How many threads to split the tasks over: torch's setting governs the kernels too."""
    if os.getpid() != _pool_process:
        return 1
    return min(torch.get_num_threads(), numba.config.NUMBA_NUM_THREADS, tasks)  # type: ignore[attr-defined]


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
