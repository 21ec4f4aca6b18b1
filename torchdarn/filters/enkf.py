"""The stochastic ensemble Kalman filter."""

from torch import Tensor

from torchdarn.numerics.draws import Purpose, label
from torchdarn.numerics.statistics import split
from torchdarn.updates.gain import GainFilter
from torchdarn.updates.inflation import centred_draws
from torchdarn.updates.problem import Analysis, Problem


def perturbations(problem: Problem) -> Tensor:
    """Whitened observation noise for each member, centred so that it does not move the mean."""
    draws = centred_draws(problem.draws, label(Purpose.PERTURBED_OBSERVATIONS, problem.step), problem.misfits)
    return problem.observed.masked(draws)


class EnKF(GainFilter):
    """Each member moves by K(y + εⱼ - H(xⱼ)), with its own εⱼ ~ N(0, R) (Burgers et al. 1998)."""

    def _update(self, problem: Problem) -> Analysis:
        return Analysis(*split(problem.ensemble + self._increments(problem, problem.misfits + perturbations(problem))))
