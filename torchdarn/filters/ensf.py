"""The ensemble score filter.

A diffusion in a time t from 0 to 1 takes a member x to N(αx, β²). Each member is drawn again by its reverse, from noise
at t = 1, with the score -(z - αx)/β² + (1 - t) ∇ ln p(y | z). The first term is integrated exactly and the second
implicitly, so a few dozen steps do, however exact the observations are.
"""

import warnings
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from torchdarn.analysis.memory import Memory
from torchdarn.analysis.problem import Context, Problem
from torchdarn.errors import InputError
from torchdarn.filters.contract import Filter, Traits
from torchdarn.numerics import inputs, statistics
from torchdarn.numerics.inputs import PerExperiment
from torchdarn.observations.observed import Observed
from torchdarn.observations.operators import BoundPointwise
from torchdarn.solvers import jacobians

_LAST_ALPHA, _FIRST_VARIANCE = 0.5, 0.025  # α at t = 1 and β² at t = 0: the authors' best
_CONJUGATE_STEPS = 3  # what one implicit step leaves undone, the next takes up


def _schedule(steps: int) -> list[tuple[float, float, float]]:
    """t, α and β², from t = 1 down. β² falls by equal factors, since the last steps decide the most."""
    variances = [_FIRST_VARIANCE ** (step / steps) for step in range(steps + 1)]
    times = [(variance - _FIRST_VARIANCE) / (1 - _FIRST_VARIANCE) for variance in variances]
    return [(time, 1 - (1 - _LAST_ALPHA) * time, variance) for time, variance in zip(times, variances, strict=True)]


def _ratio(one: Tensor, other: Tensor) -> Tensor:
    above, below = one.sum(-1, keepdim=True), other.sum(-1, keepdim=True)
    return above / torch.where(below == 0, 1, below)


def _implicit_step(observed: Observed, states: Tensor, scales: Tensor) -> Tensor:
    """(I + AᵀA)⁻¹ Aᵀ r for each member, with A = R^-½ J diag(scales) and r its misfit."""
    misfits, operator = observed.misfit(states), observed.operator
    if isinstance(operator, BoundPointwise) and observed.uncorrelated:
        slopes, moves = (
            observed.whiten(operator.slopes(states)) * scales[..., operator.sensed],
            torch.zeros_like(states),
        )
        moves[..., operator.sensed] = slopes * misfits / (1 + slopes.square())
        return moves
    push, pull = jacobians.products(observed, states)

    def back(vectors: Tensor) -> Tensor:
        return scales * pull(observed.whiten_transposed(vectors))

    left = direction = back(misfits)
    if operator.pointwise and observed.uncorrelated:  # AᵀA is diagonal
        return left / (1 + back(torch.ones_like(misfits)).square())
    moves = torch.zeros_like(states)
    for _ in range(_CONJUGATE_STEPS):
        image = direction + back(observed.whiten(push(scales * direction)))
        length, before = _ratio(left.square(), direction * image), left
        moves, left = moves + length * direction, left - length * image
        direction = left + _ratio(left.square(), before.square()) * direction
    return moves


class EnSF(Filter):
    """The ensemble score filter (Bao et al. 2024). It takes any `likelihood`, and forms no matrix.

    It uses no covariances, so it corrects only the variables that the operator reads, and its spread is not that of
    the posterior. Torch must be able to differentiate the operator.

    Args:
        diffusion_scale: the size of the diffusion's noise, in each variable's standard deviation over the first
            ensemble. A larger one draws the members nearer to the observations. It should be a few times the
            forecast's error, so raise it if the first ensemble is close to the truth.
        diffusion_steps: the steps of the reverse diffusion in each analysis.
    """

    _traits = Traits(name="ensf", title="EnSF", takes_any_likelihood=True, takes_slopes=True)

    def __init__(self, *, diffusion_scale: PerExperiment = 1.0, diffusion_steps: int = 20, **common: Any) -> None:
        super().__init__(**common)
        self.diffusion_scale = inputs.setting(diffusion_scale, "diffusion_scale")
        if isinstance(steps := inputs.count(diffusion_steps, "diffusion_steps", high=10**5), Tensor):
            raise InputError("diffusion_steps must be one number for the whole batch")
        self.diffusion_steps = int(steps)

    def _prepare(self, context: Context) -> None:
        if not context.operator.differentiable:
            raise InputError("EnSF needs an operator that torch can differentiate; rhf and guarded_map do not")
        if context.operator.least_steps is not None:
            message = "operator has steps or rounding that its gradient does not show, and EnSF follows the gradient"
            warnings.warn(f"{message}; rhf and guarded_map do not", stacklevel=1)

    def _start_memory(self, ensemble: Tensor, step: int) -> Memory:
        return {"first_spread": statistics.mean_and_deviation(ensemble)[1]}

    def update(self, problem: Problem) -> Tensor:
        # The method is stated for a state of about unit size. Here z is its departure from the forecast's mean.
        scales = (problem.each(self.diffusion_scale)[:, None] * problem.memory["first_spread"])[:, None]
        mean, anomalies, shape = problem.mean[:, None], problem.anomalies, problem.ensemble.shape[1:]
        departures = scales * statistics.split(problem.normal(*shape))[1]
        for (time, alpha, variance), (earlier, next_alpha, next_variance) in pairwise(_schedule(self.diffusion_steps)):
            gained = variance * (next_alpha / alpha) ** 2 - next_variance  # the integral of the diffusion's g²
            kept = next_variance * alpha / (variance * next_alpha)
            noise = (next_variance * gained / (gained + next_variance)) ** 0.5 * scales
            departures = (kept * departures).add(anomalies, alpha=next_alpha - kept * alpha)
            departures = departures.addcmul(noise, problem.normal(*shape))
            states, reach = mean + departures, scales * (gained * (1 - (time + earlier) / 2)) ** 0.5
            states = states if self._bound_guard is None else self._bound_guard.bounds.clamp_to_hard(states)
            departures = departures.addcmul(reach, _implicit_step(problem.observed, states, reach))
        return mean + departures
