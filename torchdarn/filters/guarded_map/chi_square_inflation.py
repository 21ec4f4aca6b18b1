"""Prior inflation after a rejection by the χ² test: the update is made again with w b B added to each variance.

B is the climate's variance, and b attributes the misfit to variables. What is added has the members' own correlations.
The weight w rises along the guard's ladder until Φ < β²p, which implies the bound of residual nudging, ‖r‖_R < β√p.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchdarn.analysis.adaptive.evidence import LARGEST_SQUARE
from torchdarn.analysis.guard import climb_ladder
from torchdarn.analysis.problem import Analysis, Problem
from torchdarn.filters.guarded_map import map_update
from torchdarn.filters.guarded_map.chi_square_test import ChiSquareTest
from torchdarn.filters.guarded_map.domains.partition import Domains
from torchdarn.filters.guarded_map.local_prior import LocalPrior
from torchdarn.filters.guarded_map.map_update import Solution
from torchdarn.filters.guarded_map.setup import Setup
from torchdarn.numerics import statistics

# Of what is added, the part that is independent noise: so that a collapsed ensemble gains new directions. Few members
# gain those through the taper, and get only a trace, which stands in where a variable has no spread at all.
_NUGGET = 0.1
_SIGNIFICANT = 5.0  # standard errors, for a tie between two variables


def attribute_misfit(local: LocalPrior, analysis: Tensor) -> Tensor:
    """b, from 0 to 1: how closely each updated variable follows one that is read by a sensor that does not fit."""
    prior, anomalies = replace(local.problem, background=local.problem.background.detach()), local.anomalies.detach()
    shift = (analysis - prior.background).detach().nan_to_num(0, 0, 0)
    innovation, scaled = statistics.scaled_anomalies(prior.misfit(anomalies))
    squares = torch.maximum(innovation.square() / (1 + scaled.square().sum(1)), prior.misfit(shift).square())
    squares = squares.nan_to_num(LARGEST_SQUARE).clamp(max=LARGEST_SQUARE)
    unfit = (squares / squares.amax(-1, keepdim=True)).nan_to_num().square()
    reads = prior.pattern.matrix(((prior.slopes(shift) != 0) | (prior.slopes() != 0)).to(shift.dtype)) > 0
    own, ties, members = (unfit[..., None] * reads).amax(1), local.ties(), anomalies.shape[1]
    if members > ties.shape[-1]:  # else the taper has cut the chance ones
        ties = ties * (ties > math.tanh(_SIGNIFICANT / max(members - 3, 1) ** 0.5) ** 2)
    shares = (own[..., None] * ties).amax(1)
    if local.whole is not None:
        own = torch.zeros_like(shares).index_copy(1, local.whole.variables, own)
    return torch.maximum(shares, own)  # a variable with no spread has no tie even to itself


def repeat_where_rejected(
    setup: Setup,
    prior: Problem,
    draw: Callable[[], Tensor],
    domains: Domains,
    local: LocalPrior,
    test: ChiSquareTest,
    solution: Solution,
) -> Analysis:
    """The `solution`'s analysis, or a later one. Its series "guard_weight" is w. `draw` gives the `guard_draws`."""
    analysis, verdict = solution.to_analysis(local.whole), solution.conclusion.verdict
    assert verdict is not None
    if not (setup.mechanisms.chi_square_test and setup.sync.any(verdict.rejected)):
        analysis.series["guard_weight"] = torch.zeros_like(verdict.limit)
        return analysis
    cut = domains.cut if local.whole is None else domains.each
    variances = cut(setup.guard.variances(prior)).detach()
    if setup.mechanisms.attribution:
        rows = verdict.rejected.nonzero()[:, 0]
        shares = attribute_misfit(local.take(rows), solution.conclusion.mean[rows])
        variances = variances * torch.zeros_like(variances).index_copy(0, rows, shares)

    draws = draw()
    order = draws[..., 0].argsort(1)  # shuffled, what is added is nearly independent of the members that get it
    nugget = _NUGGET if draws.shape[1] > draws.shape[2] else torch.finfo(draws.dtype).eps

    def attempt(at: Tensor, weight: float) -> Analysis:
        part, own = local.take(at), domains.take(at)
        anomalies = part.anomalies if part.whole is None else part.whole.anomalies
        noise = own.cut(draws) if part.whole is None else own.each(draws)
        columns = statistics.unit_columns(anomalies.detach()) + nugget * statistics.unit_columns(noise)
        changes = statistics.unit_columns(columns) * (weight * (anomalies.shape[1] - 1) * variances[at, None]).sqrt()
        wider = part.add(setup.totals.keep(changes, anomalies, own.each(prior.rows)), own.each(order))
        return map_update.solve(setup, wider).to_analysis(wider.whole)

    bound = test.beta.square() * verdict.evidence.expected.clamp(min=1)
    return climb_ladder(attempt, analysis, bound, setup.sync, among=verdict.rejected)
