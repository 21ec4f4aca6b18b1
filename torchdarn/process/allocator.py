"""Keeping freed memory during a large run.

The GNU allocator hands each array over 32 MB back to the system, and the next one pays for new pages. With a million
variables that took a quarter of the CPU's time. Its settings cannot be read, and so cannot be put back as they were:
only the command, whose process is its own, changes them.
"""

import ctypes
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager

_LARGE = 2**25  # bytes
_TRIM_FROM, _MAP_FROM, _MOST_MAPS = -1, -3, -4  # options of `mallopt`
_KEEPING = {_TRIM_FROM: -1, _MOST_MAPS: 0}
_USUAL = {_TRIM_FROM: 2 * _LARGE, _MAP_FROM: _LARGE, _MOST_MAPS: 65536}  # where its own tuning would have ended

_allowed = False


def allow_tuning() -> None:
    global _allowed
    _allowed = True


@contextmanager
def keeping_freed_memory(array_bytes: int) -> Iterator[None]:
    """If arrays are this large. A user's own settings of the allocator are left alone."""
    tuned = any(name.startswith("MALLOC_") or name == "GLIBC_TUNABLES" for name in os.environ)
    if not _allowed or array_bytes < _LARGE or tuned or platform.libc_ver()[0] != "glibc":
        yield
        return
    library = ctypes.CDLL(None)
    for option in _KEEPING.items():
        library.mallopt(*option)
    try:
        yield
    finally:
        for option in _USUAL.items():
            library.mallopt(*option)
        library.malloc_trim(0)
