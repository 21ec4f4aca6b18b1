"""`make problem-study`: guarded_map on its defaults against the best tuned standard filter, away from Lorenz-96."""

import itertools
import math
import sys
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

from torch import Tensor

import torchdarn as td
from benchmarks.common import show
from benchmarks.problems import PROBLEMS, Twin

SEED, REPEATS = 2026, 16  # the defaults were chosen on other seeds
INFLATIONS = (1.0, 1.01, 1.02, 1.05, 1.1, 1.2, 1.4)
HALF_WIDTHS = (2, 4, 8, 16)


class Score(NamedTuple):
    diverged: int
    error: float
    coverage: float


def errors(result: td.Result, truth: Tensor) -> Tensor:
    """Of each repeat, over the last two thirds of the cycles, in standard deviations of each true variable."""
    kept = slice(truth.shape[1] // 3, None)
    return ((result.mean - truth)[:, kept] / truth[:, kept].std((0, 1))).square().mean(-1).sqrt().mean(1)


def score(result: td.Result, truth: Tensor) -> Score:
    kept, error = slice(truth.shape[1] // 3, None), errors(result, truth).nanmean().item()
    coverage = ((result.mean - truth)[:, kept].abs() < 1.645 * result.spread[:, kept]).double().mean().item()
    return Score(result.status.count("diverged"), error if math.isfinite(error) else math.inf, coverage)


def rivals(twin: Twin) -> Iterator[tuple[str, Any]]:
    plain = [(kind, None) for kind in (td.ETKF, td.EnKF, td.DEnKF, td.IEnKS)]
    local = itertools.product((td.LETKF, td.EAKF), HALF_WIDTHS if len(twin.start[0]) >= twin.members else ())
    for (kind, half_width), inflation in itertools.product([*plain, *local], INFLATIONS):
        name = f"{kind.__name__} {inflation}" + (f", {half_width}" if half_width else "")
        yield name, kind(inflation=inflation, localization=half_width)


def best_rival(twin: Twin, seed: int) -> tuple[Score, str]:
    """Chosen on the very runs that it is scored on: the fewest diverged, then the lowest error."""
    truth, members, observations = twin.simulate(REPEATS, seed)
    return min((score(twin.assimilate(members, observations, one), truth), name) for name, one in rivals(twin))


def default_filter(twin: Twin, seed: int) -> Score:
    truth, members, observations = twin.simulate(REPEATS, seed)
    return score(twin.assimilate(members, observations, td.GuardedMAP()), truth)


def main(names: list[str]) -> None:
    # Most rivals are badly tuned, and say so. The table counts the runs that diverged.
    warnings.filterwarnings("ignore", "In .* the innovations|In experiment .* failed|Members failed")
    lines = [["problem", "best rival", "error", "guarded_map", "ratio", "90 % intervals cover", "diverged"]]
    for problem in PROBLEMS:
        if problem.__name__ in names or not names:
            (rival, name), ours = best_rival(problem(), SEED), default_filter(problem(), SEED)
            figures = f"{rival.error:.4f}", f"{ours.error:.4f}", f"{ours.error / rival.error:.2f}"
            lines.append([problem.__name__, name, *figures, f"{ours.coverage:.1%}", f"{ours.diverged}/{REPEATS}"])
    show(*lines)


if __name__ == "__main__":
    main(sys.argv[1:])
