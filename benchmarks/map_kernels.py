"""The operation counts of guarded_map's kernels, and their speed on the calls of a real run."""

import importlib
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any
from unittest import mock

from benchmarks.common import BARE, median_seconds, run
from torchdarn.numerics import backend, constants

_COMMAND = f"experiment=arctan_million model.size=8192 steps=20 burn_in=0 {BARE}"
_SCAN = constants.PASSES * 30 * constants.POINTS  # for each sensor; an exponential counts as 15
# For a tile of w variables, p sensors and n members, or for a state of w. A symmetric product counts in full.
_WORK: dict[str, tuple[str, Callable[[int, int, int], float]]] = {
    "covariances.gaussian": ("taper", lambda w, p, n: 30 * w * w),
    "covariances.covariance": ("tapered covariance", lambda w, p, n: (2 * n + 2) * w * w),
    "scan.curved_sensors": ("test for the scan", lambda w, p, n: 8 * n * p),
    "scan.matched": ("scan", lambda w, p, n: _SCAN * p + 5 * p**3 / 3),
    "gauss_newton.trials": ("Cholesky factor and step", lambda w, p, n: p**3 / 3 + 3 * p * (p + w)),
    "square_root.concluded": (
        "anomalies, and scoring the taper",
        lambda w, p, n: p**3 / 3 + p * p * (2 * n + w) + 2 * w * (n * p + w * p + w * w + 10 * w),
    ),
    "covariances.regressed": ("carrying back", lambda w, p, n: (4 * n + 2) * w * w),
    "learning.learned": ("learning (one thread)", lambda w, p, n: (18 * n + 100) * w),
    "finishing.finished": ("bounds and rotation (one thread)", lambda w, p, n: (2 * n + 25) * n * w),
}


def _first_calls() -> dict[str, tuple[Callable[..., Any], tuple]]:
    calls: dict[str, tuple[Callable[..., Any], tuple]] = {}

    def recording(name: str, kernel: Callable[..., Any]) -> Callable[..., Any]:
        return lambda *arguments: calls.setdefault(name, (kernel, arguments)) and kernel(*arguments)

    with ExitStack() as patches:
        for name in _WORK:
            module = importlib.import_module(f"torchdarn.kernels.{name.split('.')[0]}")
            kernel = getattr(module, name.split(".")[1])
            patches.enter_context(mock.patch.object(module, kernel.__name__, recording(name, kernel)))
        patches.callback(backend._kernel.cache_clear)
        backend._kernel.cache_clear()
        run(_COMMAND)
    return calls


def lines(peak: float) -> list[list[str]]:
    calls = _first_calls()
    tiles, members, width = calls["covariances.covariance"][1][0].shape
    sensors, size = calls["gauss_newton.trials"][1][2].shape[1], calls["learning.learned"][1][2].shape[1]
    found = [[f"kernel of guarded_map, {tiles} tiles of {width} variables", "µs a tile", "of peak"]]
    for name, (title, flops) in _WORK.items():
        seconds = median_seconds(lambda own=calls[name]: own[0](*own[1]), 15)
        count = len(calls[name][1][0]) if name == "scan.matched" else tiles
        total = flops(size, size, members) if "thread" in title else count * flops(width, sensors, members)
        found.append([title, f"{seconds / count * 1e6:.1f}", f"{total / seconds / peak:.0%}"])
    return found
