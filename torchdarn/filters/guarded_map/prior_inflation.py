"""Widening a forecast on evidence, and only where the evidence points.

Two tests ask for it. The alarm answers one cycle's Φ, and the strain of a variable sums its innovations over cycles.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchdarn.analysis.adaptive import linear_gaussian
from torchdarn.analysis.inflation import centred_draws
from torchdarn.analysis.problem import Memory, Problem
from torchdarn.filters.guarded_map.gauss_newton import MapProblem
from torchdarn.models.noise import add_exactly
from torchdarn.numerics import constants, statistics
from torchdarn.numerics.backend import Backend
from torchdarn.numerics.covariance import Diagonal
from torchdarn.numerics.draws import Draws, Purpose, label

_SIGNIFICANT = 5.0  # standard errors, for a tie between two variables or a variable and a sensor
_PASSED_ON = 0.95  # the part of that share that reaches the variables which drive it, a cycle later
_SPARE_MEMBERS = 4  # a regression with fewer than these beyond the state's size tells nothing


def alarm_limit(count: Tensor, beta: Tensor) -> Tensor:
    """β²p, raised for few observations so that at β = 2 chance exceeds it as rarely (Wilson-Hilferty)."""
    variance = 2 / (9 * count)
    return beta.square() * count * ((1 - variance + constants.RARE * variance.sqrt()) ** 3 / 4).clamp(min=1)


def blame(prior: MapProblem, anomalies: Tensor, analysis: Tensor) -> Tensor:
    """From 0 to 1 for each variable: whether a sensor that failed reads it, or follows it closely over the members."""
    prior = replace(prior, background=prior.background.detach())
    anomalies, shift = anomalies.detach(), (analysis - prior.background).detach().nan_to_num(0, 0, 0)
    innovation, scaled = statistics.scaled_anomalies(prior.misfit(anomalies))
    surprise = torch.maximum(innovation.square() / (1 + scaled.square().sum(1)), prior.misfit(shift).square())
    surprise = surprise.nan_to_num(constants.FAILED).clamp(max=constants.FAILED)
    failed = (surprise / surprise.amax(-1, keepdim=True)).nan_to_num().square()
    reads = prior.pattern.matrix(((prior.slopes(shift) != 0) | (prior.slopes() != 0)).to(shift.dtype)) > 0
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


def with_noise(ensemble: Tensor, shares: Tensor, draws: Draws, key: int) -> Tensor:
    noise = Diagonal.of(shares * statistics.variance(ensemble.detach()))
    members = add_exactly(ensemble, noise.root_times(centred_draws(draws, key, ensemble)), noise)
    return torch.where(shares.any(-1)[:, None, None], members, ensemble)


def widened(problem: Problem, smoothly: bool, backend: Backend) -> Problem:
    """Each variance raised by its share `memory["widening"]`: by a factor, or by noise if directions are missing."""
    shares, ensemble = problem.memory["widening"], problem.ensemble
    if smoothly or _has_all_directions(ensemble):
        members = problem.mean[:, None] + problem.anomalies * (1 + shares[:, None]).sqrt()
        return replace(problem, ensemble=torch.where(shares.any(-1)[:, None, None], members, ensemble))
    few = ensemble.shape[1] <= ensemble.shape[2]
    add = backend.choose("widening.with_noise", with_noise, ensemble) if few else with_noise
    return replace(problem, ensemble=add(ensemble, shares, problem.draws, label(Purpose.GUARD, problem.step, 1)))


def strained(memory: Memory, surprise: Tensor) -> Memory:
    """The strain, and the next cycle's widening."""
    level, slope = constants.LEVEL, constants.SHARE_OF_STRAIN
    slack = torch.where(memory["strain"] > level, constants.SLACK_OVER, surprise.new_full((), constants.SLACK))
    strain = memory["strain"] + (surprise.clamp(max=constants.FAILED) - slack).nan_to_num(1 - constants.SLACK)
    most = torch.where(linear_gaussian.holds(memory), level, level + constants.LARGEST_SHARE / slope)
    strain = strain.clamp(min=0).minimum(most[:, None])
    return {"strain": strain, "widening": slope * (strain - level).clamp(min=0)}


def passed_on(forecast: Problem, shares: Tensor, climate: Tensor) -> Tensor:
    """A variable that drives one which was widened shares in that, up to its `climate` variance."""
    if not _has_all_directions(forecast.ensemble):
        return shares
    drives = statistics.regression(forecast.memory["start_ensemble"], forecast.ensemble).scores > _SIGNIFICANT
    passed = _PASSED_ON * (drives * forecast.memory["widening"][:, None]).amax(-1)
    return torch.maximum(shares, passed * ((passed > constants.SHARE_OF_STRAIN) & (forecast.variances < climate)))
