"""The deterministic ensemble Kalman filter."""

from torch import Tensor

from torchdarn.analysis.problem import Problem
from torchdarn.filters.kalman.gain import GainFilter


class DEnKF(GainFilter):
    """The mean moves with the Kalman gain, and the anomalies with half of it (Sakov and Oke 2008)."""

    _name = "denkf"
    _title = "DEnKF"

    def update(self, problem: Problem) -> Tensor:
        targets = (problem.misfits + problem.misfits.mean(1, keepdim=True)) / 2
        return problem.ensemble + self._increments(problem, targets)
