"""In the first run after installing, other processes compile the kernels that come last in every cycle.

They only fill the cache: whatever they have not finished, the run compiles itself. They end with the call that started
them. A run that is held to one thread stays on one core.
"""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from torchdarn.process.shared_change import SharedChange

_KERNELS = Path(__file__).parents[1] / "kernels"
_helpers: dict[str, subprocess.Popen[bytes]] = {}  # by each of the groups of `kernels.samples` that it compiles


@SharedChange
@contextmanager
def ending_helpers() -> Iterator[None]:
    try:
        yield
    finally:
        while _helpers:
            helper = _helpers.popitem()[1]
            helper.kill()
            helper.wait()


def start(*groups: str) -> None:
    if not ending_helpers.users or not _helpers.keys().isdisjoint(groups):
        return
    command, nowhere = [sys.executable, "-m", "torchdarn.kernels.samples", *groups], subprocess.DEVNULL
    with suppress(OSError):
        helper = subprocess.Popen(command, cwd=_KERNELS.parents[1], stdin=nowhere, stdout=nowhere, stderr=nowhere)
        _helpers.update(dict.fromkeys(groups, helper))


def start_before_torch(cores: int) -> None:
    """If the cache is plainly empty. With this head start there is time for the transform too."""
    own = os.environ.get("NUMBA_CACHE_DIR")
    held = cores == 1 or "1" in (os.environ.get("OMP_NUM_THREADS"), os.environ.get("MKL_NUM_THREADS"))
    if held or not (own or os.access(_KERNELS, os.W_OK)):
        return
    if not any(Path(own).glob("ensemble_*/*.nbi") if own else _KERNELS.glob("ensemble/__pycache__/*.nbi")):
        start("transform", "statistics")
