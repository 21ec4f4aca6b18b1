"""The χ² test of the prior: at its minimum, Φ is about χ² with p degrees of freedom if the prior was not overconfident.

The same factors give the `Evidence` that inflation and localization learn from.
"""

from typing import TYPE_CHECKING, NamedTuple

from torch import Tensor

from torchdarn.analysis.adaptive.evidence import Evidence
from torchdarn.analysis.adaptive.linear_gaussian import LinearGaussianMode
from torchdarn.analysis.adaptive.noise_scale import NOISE_SCALES, NoiseScale, noise_factor
from torchdarn.analysis.problem import Problem
from torchdarn.filters.guarded_map.domains.partition import Domains
from torchdarn.filters.guarded_map.gauss_newton import MapProblem, Minimum
from torchdarn.filters.guarded_map.local_prior import LocalPrior
from torchdarn.numerics import linalg
from torchdarn.numerics.covariance import take
from torchdarn.solvers.jacobians import is_tall
from torchdarn.solvers.linearisation import Linearisation

if TYPE_CHECKING:
    from torchdarn.filters.guarded_map.setup import Setup

# The limit is β²p, with the filter's setting `beta`. Only for p < 20 is it raised, to this many standard deviations:
RARE = 5.6  # a false rejection once in 100 million cycles


class ChiSquareTest(NamedTuple):
    """What the test needs, for each domain."""

    beta: Tensor
    allowance: Tensor  # of the linear-Gaussian mode
    noise_sums: Tensor  # of the `NoiseScale`
    noise_share: Tensor  # of the innovations' variance, at most: a wrong R can account for no more than that
    usual_square: Tensor | None  # of a likelihood's residuals
    taper: Tensor | None
    noise: Tensor | None  # Q, where it is a part of C that no taper touches
    distances: tuple[Tensor, Tensor] | None  # of a learned taper: their squares, and which of those each domain has


class Verdict(NamedTuple):
    limit: Tensor  # on Φ, [domain]
    rejected: Tensor
    evidence: Evidence


def prepare_test(setup: "Setup", prior: Problem, domains: Domains, local: LocalPrior) -> ChiSquareTest:
    beta, usual = domains.each(prior.each(setup.settings.beta)), prior.observed.usual_square
    if usual is not None:
        beta = beta * (usual := domains.each(usual)).sqrt()
    allowance, noise = LinearGaussianMode.read(prior.memory).allowance, NoiseScale.read(prior.memory)
    sums, share = domains.each(noise.sums), domains.each(noise.noise_share.amax(1))
    distances = None if setup.taper is None else setup.taper.distances(domains)
    return ChiSquareTest(beta, domains.each(allowance), sums, share, usual, local.taper, local.noise, distances)


def cost_of_prior(problem: MapProblem, minimum: Minimum) -> Tensor:
    """Φ without the surrogate observations of moment matching, which say nothing about the prior."""
    if (surrogates := problem.surrogates) is None:
        return minimum.cost
    squares, size = minimum.misfit.square(), minimum.shift.shape[-1]
    tall = is_tall(squares.shape[-1], size)
    if problem.observed.operator.is_skewed:  # nearly all are surrogates
        share = ((size if tall else squares.shape[-1]) / problem.observed.count).clamp(max=1)
        return minimum.cost - squares.sum(-1) + share * surrogates.squares.where(surrogates.replaced, squares).sum(-1)
    return minimum.cost if tall else minimum.cost - (squares * surrogates.replaced).sum(-1)


def cost_limit(count: Tensor, beta: Tensor) -> Tensor:
    """β²p, raised for few observations so that at β = 2 chance exceeds it as rarely (Wilson-Hilferty)."""
    variance = 2 / (9 * count)
    return beta.square() * count * ((1 - variance + RARE * variance.sqrt()) ** 3 / 4).clamp(min=1)


def judge(test: ChiSquareTest, problem: MapProblem, linear: Linearisation, minimum: Minimum, cost: Tensor) -> Verdict:
    """The prior is rejected unless Φ, the `cost` [domain], is under its limit."""
    # The innovation of the linear problem which has the same minimum.
    innovation = linear.reduce(minimum.misfit) + linalg.apply(linear.jacobian, minimum.shift)
    least, most = (1 + (own - 1) * test.noise_share for own in NOISE_SCALES)
    scale, distances = noise_factor(test.noise_sums).clamp(least, most), test.distances and take(*test.distances)
    count = problem.observed.count
    evidence = Evidence.of(innovation, count, linear, scale, test.taper, distances, test.usual_square, test.noise)
    # An error of the first ensemble shows in Φ only as far as the sensors see the prior at all.
    excused = test.allowance * (2 * evidence.freedom.amax(-1)).clamp(max=1)
    limit = cost_limit(evidence.expected.clamp(min=1), test.beta) + excused.nan_to_num()
    return Verdict(limit, ~(cost < limit), evidence)
