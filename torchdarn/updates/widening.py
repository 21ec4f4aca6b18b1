"""Widening a forecast on evidence, and only where the evidence points.

Two tests ask for it. The alarm answers one cycle's Φ, and the strain of a variable sums its innovations over cycles.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchdarn.models.noise import add_exactly
from torchdarn.numerics import statistics
from torchdarn.numerics.covariance import Diagonal
from torchdarn.numerics.draws import Purpose, label
from torchdarn.solvers.gauss_newton import MapProblem
from torchdarn.updates import trust
from torchdarn.updates.inflation import centred_draws
from torchdarn.updates.problem import Memory, Problem

_RARE = 5.6  # standard deviations: a false alarm once in 100 million cycles
_SIGNIFICANT = 5.0  # standard errors, for a tie between two variables or a variable and a sensor
_FAILED = 9.0  # the squared innovation of a sensor that has plainly failed; a larger one counts as no more
# The strain sums the squared innovations less the slack. By chance it is over the level in 1 cycle of 10,000.
_SLACK, _LEVEL = 1.3, 40.0
_SLACK_OVER = 1.1  # over the level: the widening then settles where the innovations nearly fit
_SLOPE = 0.0015  # the share of its variance that a variable gains for each unit of strain over the level
_LARGEST_SHARE = 3.0
_PASSED_ON = 0.95  # the part of that share that reaches the variables which drive it, a cycle later
_SPARE_MEMBERS = 4  # a regression with fewer than these beyond the state's size tells nothing


def alarm_limit(count: Tensor, beta: Tensor) -> Tensor:
    """β²p, raised for few observations so that at β = 2 chance exceeds it as rarely (Wilson-Hilferty)."""
    variance = 2 / (9 * count)
    return beta.square() * count * ((1 - variance + _RARE * variance.sqrt()) ** 3 / 4).clamp(min=1)


def blame(prior: MapProblem, anomalies: Tensor, analysis: Tensor) -> Tensor:
    """From 0 to 1 for each variable: whether a sensor that failed reads it, or follows it closely over the members."""
    prior = replace(prior, background=prior.background.detach())
    anomalies, shift = anomalies.detach(), (analysis - prior.background).detach().nan_to_num(0, 0, 0)
    innovation, scaled = statistics.scaled_anomalies(prior.misfit(anomalies))
    surprise = torch.maximum(innovation.square() / (1 + scaled.square().sum(1)), prior.misfit(shift).square())
    surprise = surprise.nan_to_num(_FAILED).clamp(max=_FAILED)
    failed = (surprise / surprise.amax(-1, keepdim=True)).nan_to_num().square()
    reads = (prior.jacobian(shift) != 0) | (prior.jacobian(torch.zeros_like(shift)) != 0)
    ties = (statistics.unit_columns(scaled).mT @ statistics.unit_columns(anomalies)).square()
    significant = ties > math.tanh(_SIGNIFICANT / max(anomalies.shape[1] - 3, 1) ** 0.5) ** 2
    return (failed[..., None] * torch.where(reads, 1, ties * significant)).amax(1).detach()


def factors(variances: Tensor, anomalies: Tensor) -> Tensor:
    """Those on the anomalies that add these variances. NaN for a variable without spread."""
    return (1 + variances / statistics.variance(anomalies.detach())).sqrt().nan_to_num(torch.nan, torch.nan)


def first_memory(ensemble: Tensor) -> Memory:
    return {name: torch.zeros_like(ensemble[:, 0]).detach() for name in ("strain", "widening")}


def _has_all_directions(ensemble: Tensor) -> bool:
    return ensemble.shape[1] > ensemble.shape[2] + _SPARE_MEMBERS


def widened(problem: Problem, smoothly: bool) -> Problem:
    """Each variance raised by its share `memory["widening"]`: by a factor, or by noise if directions are missing."""
    shares = problem.memory["widening"]
    if smoothly or _has_all_directions(problem.ensemble):
        members = problem.mean[:, None] + problem.anomalies * (1 + shares[:, None]).sqrt()
    else:
        noise = Diagonal.of(shares * problem.variances.detach())
        draws = centred_draws(problem.draws, label(Purpose.GUARD, problem.step, 1), problem.ensemble)
        members = add_exactly(problem.ensemble, noise.root_times(draws), noise)
    return replace(problem, ensemble=torch.where(shares.any(-1)[:, None, None], members, problem.ensemble))


def strained(problem: Problem, surprise: Tensor, climate: Tensor, was_widened: bool) -> Memory:
    """The next cycle's widening. A variable that drives a strained one shares in it, up to its `climate` variance."""
    strain, last = problem.memory["strain"], problem.memory["widening"]
    strain = strain + (surprise.clamp(max=_FAILED) - torch.where(strain > _LEVEL, _SLACK_OVER, _SLACK)).nan_to_num(
        1 - _SLACK
    )
    most = torch.where(trust.holds(problem.memory), _LEVEL, _LEVEL + _LARGEST_SHARE / _SLOPE)
    strain = strain.clamp(min=0).minimum(most[:, None])
    shares = _SLOPE * (strain - _LEVEL).clamp(min=0)
    if _has_all_directions(problem.ensemble) and was_widened:
        drives = statistics.regression(problem.memory["start_ensemble"], problem.ensemble).scores > _SIGNIFICANT
        passed = _PASSED_ON * (drives * last[:, None]).amax(-1)
        shares = torch.maximum(shares, passed * ((passed > _SLOPE) & (problem.variances < climate)))
    return {"strain": strain, "widening": shares}
