"""In the first run after installing, other processes compile the kernels that come last in every cycle.

They only fill the cache: whatever they have not finished, the run compiles itself.
"""

import atexit
import subprocess
import sys
from contextlib import suppress
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchdarn.kernels import caching


def start(folder: str, module: str) -> None:
    """As a kernel of this module is first called. `folder` is that of the cache."""
    _start(folder, "statistics")
    if module == f"{__package__}.window":  # guarded_map's first
        _start(folder, "finishing")


@cache
def _start(folder: str, last: str) -> None:
    """A run that is held to one thread stays on one core."""
    digest = caching.digest(Path(__file__).with_name(f"{last}.py"))
    if torch.get_num_threads() == 1 or any(Path(folder).glob(f"{last}.*_{digest}-*.nbi")):
        return
    command, nowhere = [sys.executable, "-m", __name__, last], subprocess.DEVNULL
    with suppress(OSError):
        helper = subprocess.Popen(command, cwd=Path(__file__).parents[2], stdin=nowhere, stdout=nowhere, stderr=nowhere)
        atexit.register(helper.wait)
        atexit.register(helper.kill)  # this one comes first


def _module(name: str) -> Any:
    return import_module(f"torchdarn.kernels.{name}")


def _compile_statistics() -> None:
    ensemble, statistics = torch.zeros(1, 2, 2048, dtype=torch.float64), _module("statistics")
    _module("arithmetic").misfits(ensemble[:, 0], ensemble[:, 0], ensemble)
    statistics.joined(ensemble[:, 0], ensemble)
    statistics.ensemble_scores(ensemble, ensemble[:, 0])
    statistics.innovation_statistics(ensemble[..., :4])
    statistics.moments(ensemble)


def _empty(kinds: str) -> tuple[np.ndarray, ...]:
    """An array for each word, such as "d2": NumPy's code of the type, and the number of axes."""
    return tuple(np.empty((0,) * int(axes), code) for code, axes in map(tuple, kinds.split()))


def _compile_finishing() -> None:
    """Only the types count, and a test holds them to those of a run."""
    given, test = _empty("d3 q3 d3 d2 d1 d3 d2 d2 d1"), _empty("d1 d1 d2 d1 d3 d3 q1")
    _module("square_root").fill_concluded(0, given, test, _empty("d3 d3 d3 d2 ?1"))
    found, memory = _empty("d2 " * 10 + "d3 ?2"), _empty("d1 d1" + " d2" * 9)
    about, settings = (_empty("d3 d3"), *_empty("?2 d2 d2")), (_empty("q1 q2"), (0.0,) * 4, True)
    _module("learning").fill_learned(0, found, about, *settings, memory, memory, _empty("d3 d2"))
    given, climate = _empty("d2 d3 d2 d2 d2 d3 d1 q1"), _empty("d2 " * 4)
    _module("finishing").fill_finished(0, given, climate[0], True, True, 0, climate, climate, _empty("d2 d3 d1 ?1"))


if __name__ == "__main__":
    torch.set_num_threads(1)
    {"statistics": _compile_statistics, "finishing": _compile_finishing}[sys.argv[1]]()
