"""The MAP update of some domains: the mean minimises Φ = ‖y - H(x)‖²_R + ‖x - xᵇ‖²_C, with the C of `local_prior`."""

from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from torchdarn.analysis.adaptive.evidence import Evidence
from torchdarn.analysis.problem import Analysis, Problem
from torchdarn.filters.guarded_map import moment_matching
from torchdarn.filters.guarded_map.chi_square_test import ChiSquareTest, cost_of_prior
from torchdarn.filters.guarded_map.domains.sensed import Whole
from torchdarn.filters.guarded_map.gauss_newton import MapProblem, Minimum, minimise
from torchdarn.filters.guarded_map.local_prior import LocalPrior
from torchdarn.filters.guarded_map.square_root import Conclusion, update_anomalies
from torchdarn.numerics import statistics
from torchdarn.solvers.trace import IterationTrace

if TYPE_CHECKING:
    from torchdarn.filters.guarded_map.setup import Setup


class Solution(NamedTuple):
    problem: MapProblem  # with the surrogates of moment matching
    minimum: Minimum
    conclusion: Conclusion

    def to_analysis(self, whole: Whole | None) -> Analysis:
        mean, anomalies, variance, cost, controls, _ = self.conclusion
        if whole is not None:
            assert controls is not None
            shifts = torch.cat([self.minimum.control[:, None], controls], dim=1) @ whole.cross
            mean, anomalies = whole.mean + shifts[:, 0], whole.anomalies - shifts[:, 1:]
            variance = statistics.variance(whole.anomalies)
        return Analysis(mean, anomalies, {"iterations": self.minimum.counts, "cost": cost, "prior_variance": variance})


class Update(NamedTuple):
    """Of some domains; or, once `Partition.solve` has put those together, with the shapes below."""

    mean: Tensor  # [batch, state]
    anomalies: Tensor  # [batch, member, state]
    prior_variance: Tensor  # [batch, state], after any inflation
    iterations: Tensor  # [batch, region], as are the next four
    guard_weight: Tensor  # over 0 where the χ² test rejected the prior
    limit: Tensor  # of that test
    curved: Tensor  # whether the operator needed moment matching
    multimodal: Tensor
    evidence: Evidence


def empty_trace(setup: "Setup", prior: Problem) -> IterationTrace | None:
    """For the iterates, if the run wants them and there are no tiles."""
    if prior.traced is None or setup.partition.tiles is not None:
        return None
    return IterationTrace.empty(prior.traced, setup.most_iterations, prior.mean)


def solve(
    setup: "Setup",
    local: LocalPrior,
    test: ChiSquareTest | None = None,
    trace: IterationTrace | None = None,
    with_controls: bool = False,
) -> Solution:
    """Moment matching where the operator is curved, Gauss-Newton for the mean, then the square-root update."""
    matches = setup.mechanisms.moment_matching
    problem, start = moment_matching.find_start(local.problem, local.anomalies, local.misfits, matches)
    minimum = minimise(problem, start, local.caps, setup.most_iterations, trace)
    slopes, cost = problem.slopes(minimum.shift), cost_of_prior(problem, minimum)
    with_controls = with_controls or local.whole is not None
    conclusion = problem.backend.run(
        update_anomalies, problem, slopes, local.anomalies, minimum, cost, test, with_controls
    )
    return Solution(problem, minimum, conclusion)


def collect(local: LocalPrior, test: ChiSquareTest, first: Solution, analysis: Analysis) -> Update:
    """The last `analysis`, with the evidence of the `first` solution: that of the prior as it was."""
    verdict, surrogates, series = first.conclusion.verdict, first.problem.surrogates, analysis.series
    assert verdict is not None
    evidence = verdict.evidence
    if surrogates is None:
        curved = multimodal = torch.zeros_like(verdict.rejected)
    else:
        curved, multimodal = surrogates.curved, surrogates.multimodal
        if test.usual_square is not None:
            evidence = moment_matching.with_real_surprise(
                evidence, surrogates, local.problem.observed, test.usual_square
            )
    evidence = evidence if local.whole is None else local.whole.spread_evidence(evidence)
    numbers = series["iterations"], series["guard_weight"], verdict.limit, curved, multimodal
    return Update(analysis.mean, analysis.anomalies, series["prior_variance"], *numbers, evidence)
