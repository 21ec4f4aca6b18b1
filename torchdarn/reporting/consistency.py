"""A verdict in plain words on whether a run's innovations fit its spread.

It rests on the later half of the run, since a cold start fits nothing, and on each sensor by itself, since the
ensemble's correlations are poor when it is smaller than the state.
"""

from dataclasses import dataclass

import numpy as np

SERIES = ("innovation_ratio", "observations", "guard_weight", "widening")

_TOLERATED = 1.5  # a factor on the innovations' variance; a smaller misfit costs little accuracy
_CHANCE = 1e-6
_INDEPENDENT_SENSORS = 4  # neighbouring innovations are correlated, so no more than these count in a cycle
_INFLATED_VARIANCE, _INFLATED_CYCLES = 0.02, 0.5  # a share of the variance, and one of the cycles

_TOO_LARGE = (
    "the innovations are too large for the spread and the observation noise, so the estimate is overconfident or has "
    "lost the truth. Try a larger observation noise, model noise, more members, or gross_error if a few readings are "
    "wild"
)
_TOO_SMALL = (
    "the innovations are too small for the spread and the observation noise, so the stated errors are too large. "
    "Try a smaller observation noise, less model noise, or less inflation"
)
_OFTEN_INFLATED = (
    "the innovations did not fit the spread, and the filter had to inflate the prior in most cycles. The model is "
    "probably wrong or the observation noise too small. Try model noise, a larger observation noise, or estimating a "
    "parameter"
)


def _chance_above(freedom: float, chi_square: float) -> float:
    import torch  # a run has it loaded, whereas SciPy's functions would add 4 % to a short one

    return torch.special.gammaincc(*torch.tensor([freedom, chi_square], dtype=torch.float64, device="cpu") / 2).item()


@dataclass
class Fit:
    """Sums over the analyses of each experiment."""

    cycles: np.ndarray
    count: np.ndarray
    ratio: np.ndarray
    inflated: np.ndarray

    @classmethod
    def empty(cls, batch: int) -> "Fit":
        return cls(*np.zeros((4, batch)))

    def add(self, series: dict[str, np.ndarray]) -> None:
        """Some more steps of the `SERIES` that the run has, each [step, experiment]."""
        if "innovation_ratio" not in series:
            return
        analysed = ~np.isnan(series["innovation_ratio"])
        self.cycles += analysed.sum(0)
        self.count += np.where(analysed, np.minimum(series["observations"], _INDEPENDENT_SENSORS), 0).sum(0)
        self.ratio += np.where(analysed, series["innovation_ratio"], 0).sum(0)
        inflated = (series.get("guard_weight", 0) > 0) | (series.get("widening", 0) > _INFLATED_VARIANCE)
        self.inflated += (analysed & inflated).sum(0)

    def advice(self, experiment: int, tunes_itself: bool) -> str | None:
        cycles, count = self.cycles[experiment], self.count[experiment]
        if count == 0:
            return None
        ratio = self.ratio[experiment] / cycles
        above = _chance_above(count, ratio * count)
        if ratio > _TOLERATED and above < _CHANCE:
            return _TOO_LARGE + ("" if tunes_itself else "; or guarded_map, which tunes its own inflation")
        if ratio < 1 / _TOLERATED and above > 1 - _CHANCE:
            return _TOO_SMALL
        return _OFTEN_INFLATED if cycles >= 20 and self.inflated[experiment] > _INFLATED_CYCLES * cycles else None


def sentences(advice: list[str | None]) -> list[str]:
    """Each piece of advice once, with the number of experiments that it is for."""
    total = len(advice)
    return [
        (f"In {advice.count(text)} of {total} experiments " if total > 1 else "In this run ") + f"{text}."
        for text in dict.fromkeys(advice)
        if text is not None
    ]


def failures(notes: list[str | None]) -> list[str]:
    """The first few experiments' failed members."""
    found, most = [(row, note) for row, note in enumerate(notes) if note], 3
    lines = [f"In experiment {row}: {note}." for row, note in found[:most]]
    return lines + [f"Members failed in {len(found) - most} more experiments."] * (len(found) > most)
