"""The operation counts of guarded_map's kernels, and their speed on the calls of a real run."""

from collections.abc import Callable
from typing import Any
from unittest import mock

from benchmarks.common import BARE, median_seconds, run
from torchdarn.filters.guarded_map.moment_matching import PASSES, POINTS
from torchdarn.numerics import kernel_registry
from torchdarn.numerics.backend import Backend

_COMMAND = f"experiment=arctan_million model.size=8192 steps=20 burn_in=0 {BARE}"
_MATCHING = PASSES * 30 * POINTS  # for each sensor; an exponential counts as 15
# For a tile of w variables, p sensors and n members, or for a state of w. A symmetric product counts in full.
_WORK: dict[str, tuple[str, Callable[[int, int, int], float]]] = {
    "gaussian_taper": ("taper", lambda w, p, n: 30 * w * w),
    "tapered_covariance": ("tapered covariance", lambda w, p, n: (2 * n + 2) * w * w),
    "find_curved_sensors": ("test of the operator's curvature", lambda w, p, n: 8 * n * p),
    "match_moments": ("moment matching", lambda w, p, n: _MATCHING * p + 5 * p**3 / 3),
    "make_trials": ("Cholesky factor and step", lambda w, p, n: p**3 / 3 + 3 * p * (p + w)),
    "update_anomalies": (
        "anomalies, and scoring the taper",
        lambda w, p, n: p**3 / 3 + p * p * (2 * n + w) + 2 * w * (n * p + w * p + w * w + 10 * w),
    ),
    "regress": ("carrying back", lambda w, p, n: (4 * n + 2) * w * w),
    "learn": ("learning (one thread)", lambda w, p, n: (18 * n + 100) * w),
    "bound_and_rotate": ("bounds and rotation (one thread)", lambda w, p, n: (2 * n + 25) * n * w),
}


def _first_calls() -> dict[str, tuple[Callable[..., Any], tuple]]:
    calls: dict[str, tuple[Callable[..., Any], tuple]] = {}

    original = Backend.run

    def record(backend: Backend, function: Callable[..., Any], *arguments: object) -> object:
        if function.__name__ in _WORK and backend.allows_kernels:
            calls.setdefault(function.__name__, (kernel_registry.finders[function](), arguments))
        return original(backend, function, *arguments)

    with mock.patch.object(Backend, "run", record):
        run(_COMMAND)
    return calls


def lines(peak: float) -> list[list[str]]:
    calls = _first_calls()
    tiles, members, width = calls["tapered_covariance"][1][0].shape
    sensors, size = calls["make_trials"][1][2].shape[1], calls["learn"][1][2].shape[1]
    found = [[f"kernel of guarded_map, {tiles} tiles of {width} variables", "µs a tile", "of peak"]]
    for name, (title, flops) in _WORK.items():
        seconds = median_seconds(lambda own=calls[name]: own[0](*own[1]), 15)
        count = len(calls[name][1][0]) if name == "match_moments" else tiles
        total = flops(size, size, members) if "thread" in title else count * flops(width, sensors, members)
        found.append([title, f"{seconds / count * 1e6:.1f}", f"{total / seconds / peak:.0%}"])
    return found
