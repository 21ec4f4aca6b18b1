"""Compile options, threads, and conversions between tensors and the arrays that kernels take."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
import torch
from numba.core import event
from torch import Tensor

# No fastmath: it would let the compiler drop the NaN checks. Fused multiply-adds are asked for one by one.
serial: Callable[..., Any] = numba.njit(cache=True, error_model="numpy")
inlined: Callable[..., Any] = numba.njit(error_model="numpy", inline="always")
threaded: Callable[..., Any] = numba.njit(cache=True, error_model="numpy", parallel=True)

# Starting Numba's pool resets the OpenMP thread count that it shares with torch.
_torch_threads = torch.get_num_threads()
_numba_threads = _MOST_THREADS = numba.get_num_threads()
torch.set_num_threads(_torch_threads)


def workers(tasks: int) -> int:
    """How many threads to split the tasks over: torch's setting governs the kernels too."""
    global _numba_threads
    threads = min(torch.get_num_threads(), _MOST_THREADS, tasks)
    if threads != _numba_threads:
        numba.set_num_threads(threads)
        _numba_threads = threads
    return threads


def compile_timer(report: Callable[[float], None]) -> Any:
    return event.install_timer("numba:compiler_lock", report)


def to_array(tensor: Tensor) -> np.ndarray:
    array = tensor.numpy()
    return np.ascontiguousarray(array, np.float64 if array.dtype.kind == "f" else None)


def to_tensor(array: np.ndarray, like: Tensor) -> Tensor:
    tensor = torch.from_numpy(array)
    return tensor if like.dtype is torch.float64 else tensor.to(like.dtype)
