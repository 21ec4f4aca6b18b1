"""The deterministic ensemble Kalman filter."""

from torch import Tensor

from torchdarn.analysis.problem import Problem
from torchdarn.filters.contract import Traits
from torchdarn.filters.kalman.gain import GainFilter


class DEnKF(GainFilter):
    """The mean moves with the Kalman gain, and the anomalies with half of it (Sakov and Oke 2008).

    That is x̄ ← x̄ + K(y - ȳ) and X' ← X' - ½ K Y'.
    """

    _traits = Traits(name="denkf", title="DEnKF", localizes=True)

    def update(self, problem: Problem) -> Tensor:
        targets = (problem.misfits + problem.misfits.mean(1, keepdim=True)) / 2
        return problem.ensemble + self._increments(problem, targets)
