"""Compile options, and the cache of compiled kernels."""

import hashlib
import types
import warnings
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import event

from torchdarn.numerics import draws

# No fastmath: it would let the compiler drop the NaN checks. Fused multiply-adds are asked for one by one.
inlined: Callable[..., Any] = numba.njit(error_model="numpy", inline="always")


@cache
def _digest() -> str:
    """Of all code that can end up in a kernel. Numba itself watches only the file that a kernel is defined in."""
    sources = [*sorted(Path(__file__).parent.glob("*.py")), Path(draws.__file__)]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:12]


@cache
def _say_uncached() -> None:
    warnings.warn(
        "no folder can be written to cache the kernels in, so each run compiles them again. Set NUMBA_CACHE_DIR",
        stacklevel=1,
    )


def compiled(function: Any, parallel: bool = False) -> Callable[..., Any]:
    own = types.FunctionType(function.__code__, function.__globals__, function.__name__)
    own.__qualname__ = f"{function.__qualname__}_{'threaded_' * parallel}{_digest()}"  # it names the cache's files
    options: dict[str, Any] = {"error_model": "numpy", "parallel": parallel, "nogil": True}
    try:
        return numba.njit(own, cache=True, **options)
    except RuntimeError:
        _say_uncached()
        return numba.njit(own, **options)


def timer(report: Callable[[float], None]) -> Any:
    return event.install_timer("numba:compiler_lock", report)
