"""Prior inflation after a rejection by the χ² test: the update is made again with C + w diag(b B).

B is the climate's covariance, and b attributes the misfit to variables. The weight w rises along the guard's ladder
until Φ < β²p, which implies the bound of residual nudging, ‖r‖_R < β√p.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchdarn.analysis.guard import climb_ladder, guard_draws
from torchdarn.analysis.problem import Analysis, Problem
from torchdarn.filters.guarded_map import map_update
from torchdarn.filters.guarded_map.chi_square_test import LARGEST_SQUARE, SIGNIFICANT, ChiSquareTest
from torchdarn.filters.guarded_map.domains.covariances import tapered_covariance
from torchdarn.filters.guarded_map.domains.partition import Domains
from torchdarn.filters.guarded_map.gauss_newton import MapProblem
from torchdarn.filters.guarded_map.map_update import LocalPrior, Solution
from torchdarn.filters.guarded_map.setup import Setup
from torchdarn.numerics import statistics


def attribute_misfit(prior: MapProblem, anomalies: Tensor, analysis: Tensor) -> Tensor:
    """b, [domain, state], from 0 to 1: whether a sensor that does not fit reads a variable, or follows it closely."""
    prior = replace(prior, background=prior.background.detach())
    anomalies, shift = anomalies.detach(), (analysis - prior.background).detach().nan_to_num(0, 0, 0)
    innovation, scaled = statistics.scaled_anomalies(prior.misfit(anomalies))
    squares = torch.maximum(innovation.square() / (1 + scaled.square().sum(1)), prior.misfit(shift).square())
    squares = squares.nan_to_num(LARGEST_SQUARE).clamp(max=LARGEST_SQUARE)
    unfit = (squares / squares.amax(-1, keepdim=True)).nan_to_num().square()
    reads = prior.pattern.matrix(((prior.slopes(shift) != 0) | (prior.slopes() != 0)).to(shift.dtype)) > 0
    ties = (statistics.unit_columns(scaled).mT @ statistics.unit_columns(anomalies)).square()
    significant = ties > math.tanh(SIGNIFICANT / max(anomalies.shape[1] - 3, 1) ** 0.5) ** 2
    return (unfit[..., None] * torch.where(reads, 1, ties * significant)).amax(1).detach()


def _add_variances(local: LocalPrior, at: Tensor, variances: Tensor, draws: Tensor) -> LocalPrior:
    """The prior of the domains `at`, with these variances [domain, state] added to C, and matching draws to X'."""
    problem, anomalies = local.problem.take(at), local.anomalies[at]
    if local.whole is None or local.taper is None:
        problem = replace(problem, covariance=problem.covariance + torch.diag_embed(variances))
        return LocalPrior(problem, anomalies + variances.sqrt()[:, None] * draws, None, local.caps[at])
    # Noise at the sensors alone would only put spikes there. The factor is NaN for a variable without spread.
    factors = (1 + variances / statistics.variance(anomalies.detach())).sqrt().nan_to_num(torch.nan, torch.nan)
    whole = local.whole.take(at).scale(factors)
    anomalies = whole.anomalies[..., whole.variables]
    problem = replace(problem, covariance=tapered_covariance(anomalies, local.taper[at]))
    return LocalPrior(problem, anomalies, None, local.caps[at], whole)


class ChiSquareInflation:
    """Of one prior. Its domains share one set of draws, which most cycles never need."""

    def __init__(self, setup: Setup, prior: Problem) -> None:
        self.setup, self.prior = setup, prior
        self._draws: Tensor | None = None

    def repeat_where_rejected(
        self, domains: Domains, local: LocalPrior, test: ChiSquareTest, solution: Solution
    ) -> Analysis:
        """The `solution`'s analysis, or a later one. Its series "guard_weight" is w."""
        setup, analysis, verdict = self.setup, solution.to_analysis(local.whole), solution.conclusion.verdict
        assert verdict is not None
        if not (setup.mechanisms.chi_square_test and setup.sync.any(verdict.rejected)):
            analysis.series["guard_weight"] = torch.zeros_like(verdict.limit)
            return analysis
        self._draws = draws = guard_draws(self.prior) if self._draws is None else self._draws
        variances = domains.cut(setup.guard.variances(self.prior))
        if setup.mechanisms.attribution:
            rows, mean = verdict.rejected.nonzero()[:, 0], solution.conclusion.mean
            shares = attribute_misfit(local.problem.take(rows), local.anomalies[rows], mean[rows])
            variances = variances * torch.zeros_like(mean).index_copy(0, rows, shares)

        def attempt(at: Tensor, weight: float) -> Analysis:
            wider = _add_variances(local, at, weight * variances[at], domains.take(at).cut(draws))
            return map_update.solve(setup, wider).to_analysis(wider.whole)

        bound = test.beta.square() * verdict.evidence.expected.clamp(min=1)
        return climb_ladder(attempt, analysis, bound, setup.sync, among=verdict.rejected)
