"""In the first run after installing, a second process compiles the kernels that come last in every cycle.

It only fills the cache: whatever it has not finished, the run compiles itself.
"""

import atexit
import subprocess
import sys
from contextlib import suppress
from functools import cache
from importlib import import_module
from pathlib import Path

import torch

from torchdarn.kernels import caching


@cache
def start(folder: str) -> None:
    """`folder` is that of the cache. A run that is held to one thread stays on one core."""
    digest = caching.digest(Path(__file__).with_name("statistics.py"))
    if torch.get_num_threads() == 1 or any(Path(folder).glob(f"statistics.*_{digest}-*.nbi")):
        return
    command, nowhere = [sys.executable, "-m", __name__], subprocess.DEVNULL
    with suppress(OSError):
        helper = subprocess.Popen(command, cwd=Path(__file__).parents[2], stdin=nowhere, stdout=nowhere, stderr=nowhere)
        atexit.register(helper.wait)
        atexit.register(helper.kill)  # this one comes first


def _compile() -> None:
    arithmetic, statistics = (import_module(f"torchdarn.kernels.{name}") for name in ("arithmetic", "statistics"))
    ensemble = torch.zeros(1, 2, 2048, dtype=torch.float64)
    arithmetic.misfits(ensemble[:, 0], ensemble[:, 0], ensemble)
    statistics.joined(ensemble[:, 0], ensemble)
    statistics.ensemble_scores(ensemble, ensemble[:, 0])
    statistics.innovation_statistics(ensemble[..., :4])
    statistics.moments(ensemble)


if __name__ == "__main__":
    torch.set_num_threads(1)
    _compile()
