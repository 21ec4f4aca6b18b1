"""The square-root update of the anomalies, with the Jacobian at the minimum of Φ."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchdarn import kernels
from torchdarn.filters.guarded_map.chi_square_test import ChiSquareTest, Verdict, judge
from torchdarn.filters.guarded_map.gauss_newton import MapProblem, Minimum
from torchdarn.numerics import linalg, statistics
from torchdarn.numerics.kernel_registry import with_kernel
from torchdarn.solvers.linearisation import Linearisation


class Conclusion(NamedTuple):
    mean: Tensor  # [domain, state]
    anomalies: Tensor  # [domain, member, state]
    prior_variance: Tensor  # [domain, state]
    cost: Tensor  # Φ, without the misfits that no state could remove
    controls: Tensor | None  # [domain, member, state]: the anomalies lose controls · C
    verdict: Verdict | None


@with_kernel(lambda: kernels.guarded_map.square_root.update_anomalies)
def update_anomalies(
    problem: MapProblem,
    slopes: Tensor,
    anomalies: Tensor,
    minimum: Minimum,
    cost: Tensor,
    test: ChiSquareTest | None,
    with_controls: bool,
) -> Conclusion:
    """X' ← X' - K̃ J X', with K̃ = C Jᵀ L⁻ᵀ(L + I)⁻¹ and L Lᵀ = J C Jᵀ + I (Andrews 1968).

    The whitened J is given by its `slopes` [domain, sensor, place]. The `test` is made here, since it needs L too.
    """
    linear = Linearisation.of(problem.pattern.matrix(slopes), problem.covariance)
    seen = linear.jacobian @ anomalies.mT
    seen = torch.linalg.solve_triangular(linear.root + linalg.identity_like(linear.root), seen, upper=False)
    weights = torch.linalg.solve_triangular(linear.root.mT, seen, upper=True).mT
    cost = torch.where(weights[:, 0, 0].isfinite(), cost, torch.inf)
    if linear.basis is not None and not (problem.surrogates is not None and problem.observed.operator.is_skewed):
        cost = cost - minimum.misfit.square().sum(-1) + linear.reduce(minimum.misfit).square().sum(-1)
    return Conclusion(
        mean=problem.background + minimum.shift,
        anomalies=anomalies - weights @ linear.cross,
        prior_variance=statistics.variance(anomalies),
        cost=cost,
        controls=weights @ linear.jacobian if with_controls else None,
        verdict=None if test is None else judge(test, problem, linear, minimum, cost),
    )
