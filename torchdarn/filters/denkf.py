"""The deterministic ensemble Kalman filter."""

from torchdarn.numerics.statistics import split
from torchdarn.updates.gain import GainFilter
from torchdarn.updates.problem import Analysis, Problem


class DEnKF(GainFilter):
    """The mean moves with the Kalman gain, and the anomalies with half of it (Sakov and Oke 2008)."""

    def _update(self, problem: Problem) -> Analysis:
        targets = (problem.misfits + problem.misfits.mean(1, keepdim=True)) / 2
        return Analysis(*split(problem.ensemble + self._increments(problem, targets)))
