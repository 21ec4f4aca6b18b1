"""The MAP update of some domains: the mean minimises Φ = ‖y - H(x)‖²_R + ‖x - xᵇ‖²_C, with C = taper ∘ P."""

from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from torchdarn.analysis.adaptive.evidence import Evidence
from torchdarn.analysis.problem import Analysis, Problem
from torchdarn.filters.guarded_map import moment_matching
from torchdarn.filters.guarded_map.chi_square_test import ChiSquareTest, cost_of_prior
from torchdarn.filters.guarded_map.domains.covariances import tapered_covariance
from torchdarn.filters.guarded_map.domains.partition import Domains
from torchdarn.filters.guarded_map.domains.sensed import Whole
from torchdarn.filters.guarded_map.domains.tapers import SensedTaper
from torchdarn.filters.guarded_map.gauss_newton import MapProblem, Minimum, minimise
from torchdarn.filters.guarded_map.square_root import Conclusion, update_anomalies
from torchdarn.numerics import statistics
from torchdarn.numerics.backend import TORCH
from torchdarn.numerics.host_sync import HostSync
from torchdarn.observations.pattern import Pattern
from torchdarn.solvers.jacobians import is_tall
from torchdarn.solvers.trace import IterationTrace

if TYPE_CHECKING:
    from torchdarn.filters.guarded_map.setup import Setup

# Past these a domain's matrices leave the cache, and LAPACK is as quick as the kernels, or quicker.
_LARGEST_SIDE, _MOST_SLOPES = 512, 2**14


class LocalPrior(NamedTuple):
    problem: MapProblem
    anomalies: Tensor  # [domain, member, state]
    taper: Tensor | None  # [domain, state, state]
    caps: Tensor  # on the iterations
    whole: Whole | None = None  # if the domain has only the sensed variables
    misfits: Tensor | None = None  # of the members, if they are known


class Solution(NamedTuple):
    problem: MapProblem  # with the surrogates of moment matching
    minimum: Minimum
    conclusion: Conclusion

    def to_analysis(self, whole: Whole | None) -> Analysis:
        mean, anomalies, variance, cost, controls, _ = self.conclusion
        if whole is not None:
            assert controls is not None
            shifts = whole.shifts(torch.cat([self.minimum.control[:, None], controls], dim=1), whole.anomalies)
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


def fits_kernels(pattern: Pattern, size: int) -> bool:
    _, sensors, places = pattern.places.shape
    return max(sensors, size) <= _LARGEST_SIDE and sensors * places <= _MOST_SLOPES and not is_tall(sensors, size)


def empty_trace(setup: "Setup", prior: Problem) -> IterationTrace | None:
    """For the iterates, if the run wants them and there are no tiles."""
    if prior.traced is None or setup.partition.tiles is not None:
        return None
    return IterationTrace.empty(prior.traced, setup.most_iterations, prior.mean)


def localize(setup: "Setup", prior: Problem, domains: Domains, sync: HostSync) -> LocalPrior:
    """The `domains`' part of the prior and of the observations, with C = taper ∘ X'ᵀX' / (N - 1)."""
    anomalies, whole, taper = domains.cut(prior.anomalies), None, None
    pattern = setup.sparsity.pattern_of(prior).take(domains.regions)
    backend = setup.backend if fits_kernels(pattern, anomalies.shape[-1]) else TORCH
    if isinstance(setup.taper, SensedTaper):
        whole = setup.taper.whole(prior, domains, setup.backend)
        taper = whole.taper[..., whole.variables]
    elif setup.taper is not None:
        taper = setup.taper.of(prior, domains, setup.backend)
    covariance, observed = backend.run(tapered_covariance, anomalies, taper), domains.observations(prior, pattern)
    problem = MapProblem(observed, domains.cut(prior.mean), covariance, setup.jacobian, pattern, sync, backend)
    # Without a pattern a sensor may read past its tile, where the tile's members do not vary.
    misfits = None if domains.tiles and pattern.is_full else domains.cut_sensors(prior.misfits, observed)
    caps = domains.each(prior.each(setup.settings.max_iterations))
    return LocalPrior(problem, anomalies, taper, caps, whole, misfits)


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
                evidence, surrogates, local.problem.pattern, test.usual_square
            )
    evidence = evidence if local.whole is None else local.whole.spread_evidence(evidence)
    numbers = series["iterations"], series["guard_weight"], verdict.limit, curved, multimodal
    return Update(analysis.mean, analysis.anomalies, series["prior_variance"], *numbers, evidence)
