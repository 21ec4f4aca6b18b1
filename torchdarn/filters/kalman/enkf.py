"""The stochastic ensemble Kalman filter."""

from torch import Tensor

from torchdarn.analysis.problem import Problem
from torchdarn.filters.contract import Traits
from torchdarn.filters.kalman.gain import GainFilter, perturbations


class EnKF(GainFilter):
    """Each member moves by K(y + εⱼ - H(xⱼ)), with its own εⱼ ~ N(0, R) (Burgers et al. 1998)."""

    _traits = Traits(name="enkf", title="EnKF", localizes=True)

    def update(self, problem: Problem) -> Tensor:
        return problem.ensemble + self._increments(problem, problem.misfits + perturbations(problem))
