"""What follows from the minimum of Φ: the anomalies, and the test of the prior.

The anomalies X' become X' - K̃ J X', with the square-root gain K̃ = C Jᵀ L⁻ᵀ(L + I)⁻¹ (Andrews 1968), L Lᵀ = J C Jᵀ + I,
and the whitened J at the analysis.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchdarn.analysis.adaptive import noise_scale
from torchdarn.analysis.adaptive.evidence import Evidence
from torchdarn.filters.guarded_map import prior_inflation
from torchdarn.filters.guarded_map.gauss_newton import Linearisation, MapProblem, Minimum
from torchdarn.numerics import linalg, statistics
from torchdarn.numerics.covariance import take
from torchdarn.solvers.jacobians import is_tall


class Test(NamedTuple):
    """What the evidence and the alarm need, for each domain."""

    beta: Tensor
    allowance: Tensor
    noise_sums: Tensor
    usual_square: Tensor | None
    taper: Tensor | None
    distances: tuple[Tensor, Tensor] | None  # of a learned taper: their squares, and which of those each domain has


class Conclusion(NamedTuple):
    mean: Tensor
    anomalies: Tensor
    prior_variance: Tensor
    cost: Tensor
    controls: Tensor | None  # [domain, member, state]: the anomalies lose controls · C
    limit: Tensor | None  # on the cost, for the alarm
    alarmed: Tensor | None
    evidence: tuple[Tensor, ...] | None


def cost_of_prior(problem: MapProblem, minimum: Minimum) -> Tensor:
    """Φ without the stand-ins, which say nothing about the prior."""
    if (substitutes := problem.substitutes) is None:
        return minimum.cost
    squares, size = minimum.misfit.square(), minimum.shift.shape[-1]
    tall = is_tall(squares.shape[-1], size)
    if problem.observed.operator.is_skewed:  # nearly all are stand-ins
        share = ((size if tall else squares.shape[-1]) / problem.observed.count).clamp(max=1)
        return minimum.cost - squares.sum(-1) + share * substitutes.squares.where(substitutes.replaced, squares).sum(-1)
    return minimum.cost if tall else minimum.cost - (squares * substitutes.replaced).sum(-1)


def _tested(problem: MapProblem, linear: Linearisation, minimum: Minimum, test: Test) -> tuple[Tensor, Evidence]:
    # The innovation of the linear problem which has the same minimum.
    innovation, usual = linear.reduced(minimum.misfit) + linalg.apply(linear.jacobian, minimum.shift), test.usual_square
    scale, distances = noise_scale.of({"noise_sums": test.noise_sums}), test.distances and take(*test.distances)
    evidence = Evidence.of(innovation, problem.observed.count, linear, scale, test.taper, distances, usual)
    # An error of the first ensemble shows in Φ only as far as the sensors see the prior at all.
    excused = test.allowance * (2 * evidence.freedom.amax(-1)).clamp(max=1)
    return prior_inflation.alarm_limit(evidence.expected.clamp(min=1), test.beta) + excused.nan_to_num(), evidence


def concluded(
    problem: MapProblem,
    slopes: Tensor,
    anomalies: Tensor,
    minimum: Minimum,
    cost: Tensor,
    test: Test | None,
    with_controls: bool,
) -> tuple:
    """A `Conclusion`, whose `cost` also leaves out the misfits that no state could remove."""
    linear = Linearisation.of(problem.pattern.matrix(slopes), problem.covariance)
    seen = linear.jacobian @ anomalies.mT
    seen = torch.linalg.solve_triangular(linear.root + linalg.identity_like(linear.root), seen, upper=False)
    weights = torch.linalg.solve_triangular(linear.root.mT, seen, upper=True).mT
    cost = torch.where(weights[:, 0, 0].isfinite(), cost, torch.inf)
    if linear.basis is not None and not (problem.substitutes is not None and problem.observed.operator.is_skewed):
        cost = cost - minimum.misfit.square().sum(-1) + linear.reduced(minimum.misfit).square().sum(-1)
    fields = problem.background + minimum.shift, anomalies - weights @ linear.cross, statistics.variance(anomalies)
    controls = weights @ linear.jacobian if with_controls else None
    if test is None:
        return *fields, cost, controls, None, None, None
    limit, evidence = _tested(problem, linear, minimum, test)
    return *fields, cost, controls, limit, ~(cost < limit), evidence
