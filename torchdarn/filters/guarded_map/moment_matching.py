"""Moment matching along each observation's own direction, for priors too wide to linearise the operator over.

Gauss-Newton finds the nearest mode and takes it for the only one. With an even operator it so picks a sign and
collapses the spread on it, and a filter that has lost the truth does not find it again. Here each observation's
posterior is integrated along the line on which it varies most. Where that posterior is broad or multimodal, the
observation is replaced by a linear one with the same mean and variance, as in expectation propagation (Minka 2001). The
others stay as they are, and Gauss-Newton starts next to their best mode.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchdarn import kernels
from torchdarn.analysis.adaptive.evidence import LARGEST_SQUARE, Evidence
from torchdarn.filters.guarded_map.gauss_newton import MapProblem, Start, Surrogates
from torchdarn.filters.guarded_map.jacobian.slopes import NotLinear
from torchdarn.numerics import linalg
from torchdarn.numerics.kernel_registry import with_kernel
from torchdarn.observations.observed import Observed
from torchdarn.observations.pattern import Pattern

REACH, POINTS = 5.0, 26  # of the grid along each line, in standard deviations of the prior
FLANK = 7  # the piece that lies 2 standard deviations out
PASSES = 2
CURVED = 0.1  # the share of the predicted variance that the linear model may miss
BROAD = 0.02  # of the prior variance
LEAST_PRECISION, LEAST_WEAK_PRECISION, MOST_PRECISION = 0.1, 0.003, 1e4
LEAST_VARIANCE = 0.05  # of one observation's prior, given the others
_MOST_SENSORS = 1024  # this makes matrices over pairs of sensors
_SKEWED = 1e-8  # in place of `CURVED` under a likelihood, whose slope at one point tells little of what it is worth
_LINES_AT_ONCE = 256


@with_kernel(lambda: kernels.guarded_map.moment_matching.find_curved_sensors)
def find_curved_sensors(
    pattern: Pattern, slopes: Tensor, anomalies: Tensor, misfits: Tensor, misfit: Tensor, share: float
) -> tuple[Tensor, Tensor]:
    """[batch, sensor]: whether the Jacobian at the background fails to predict the members' `misfits`; and Φ there."""
    linear = pattern.times(slopes, anomalies)
    missed = misfits + linear - misfit[:, None]
    return ~(missed.square().mean(1) < share * (1 + linear.square().mean(1))), misfit.square().sum(-1)


def _steep_slopes(problem: MapProblem, slopes: Tensor) -> Tensor:
    """Where a sensor is flat at the background, those on either side of it."""
    for sign in (2, -2):
        flat = (slopes.abs().sum(-1) == 0) & problem.observed.mask_missing(torch.ones_like(slopes[..., 0])).bool()
        if not flat.any():
            break
        slopes = torch.where(flat[..., None], problem.slopes(sign * linalg.diagonal(problem.covariance).sqrt()), slopes)
    return slopes


@with_kernel(lambda: kernels.guarded_map.moment_matching.find_directions)
def find_directions(covariance: Tensor, pattern: Pattern, slopes: Tensor) -> tuple[Tensor, Tensor]:
    """The Jacobian's rows g, scaled so that t = g·(x - xᵇ) has unit prior variance, and C g in the same places."""
    lines = (pattern.matrix(slopes) @ covariance).gather(2, pattern.places.expand_as(slopes))
    variances = (lines * slopes).sum(-1, keepdim=True)
    rows, lines = (torch.where(variances > 0, own * variances.rsqrt(), 0) for own in (slopes, lines))
    return rows, lines


class _Posterior(NamedTuple):
    mean: Tensor
    variance: Tensor
    cost: Tensor  # Φ at the mode
    square: Tensor  # the misfit's part of it


def _posterior(grid: Tensor, misfits: Tensor, mean: Tensor, variance: Tensor, weak: bool) -> _Posterior:
    """Of N(t; mean, variance) · exp(-misfit(t)² / 2), with the misfit linear between the points of the grid.

    Each piece counts at its peak, which makes the variance a tenth too small. That would outweigh a `weak` observation,
    so there a piece on which little happens counts at its middle.
    """
    spacing, mean, variance = grid[1] - grid[0], mean[..., None], variance[..., None]
    slopes = misfits.diff(dim=-1) / spacing
    precision = 1 / variance + slopes.square()
    ahead = (((mean - grid[:-1]) / variance - slopes * misfits[..., :-1]) / precision).clamp(min=0).minimum(spacing)
    level = (precision * spacing.square() < 1) & weak
    ahead, widths = torch.where(level, spacing / 2, ahead), torch.minimum(1 / precision, spacing.square() / 6)
    peaks = grid[:-1] + ahead
    squares = (misfits[..., :-1] + slopes * ahead).square()
    heights = (peaks - mean).square() / variance + squares
    weights = ((widths.log() - heights) / 2).softmax(-1)
    centre = (weights * peaks).sum(-1)
    spread, (cost, mode) = (weights * ((peaks - centre[..., None]).square() + widths * ~level)).sum(-1), heights.min(-1)
    return _Posterior(centre, spread, cost, squares.gather(-1, mode[..., None])[..., 0])


def _grid(like: Tensor) -> Tensor:
    return torch.linspace(-REACH, REACH, POINTS, dtype=like.dtype, device=like.device)


def _profiles(problem: MapProblem, lines: Tensor) -> Tensor:
    """[batch, point, sensor]: the misfit of each sensor along its own line. One line serves a whole colour."""
    pattern, (batch, size) = problem.pattern, problem.background.shape
    count, colours = pattern.sensor_colour_count, pattern.sensor_colours[:, None, None]
    places, lines = pattern.coloured_places.expand(batch, -1), lines.where(pattern.real, 0).flatten(1)
    shared = lines.new_zeros(batch, count * size).scatter_add(1, places, lines).view(batch, 1, count, size)
    parts = (problem.misfit(own[:, None, None] * shared) for own in _grid(lines).split(max(7, _LINES_AT_ONCE // count)))
    misfits = torch.cat([own.gather(2, colours.expand(batch, own.shape[1], 1, -1))[:, :, 0] for own in parts], dim=1)
    largest = torch.finfo(lines.dtype).max ** 0.2
    return misfits.nan_to_num(largest).clamp(-largest, largest)


@with_kernel(lambda: kernels.guarded_map.moment_matching.match_moments)
def match_moments(
    covariance: Tensor, pattern: Pattern, directions: Tensor, profiles: Tensor, curved: Tensor, weak: bool
) -> tuple[Tensor, Surrogates]:
    """The control to start from, and the surrogates. A `weak` observation, such as a small count, says little.

    Where the prior N(m, v) of t has the posterior N(μ, s), its surrogate has the precision τ = 1/s - 1/v and the value
    μ + (μ - m)/(vτ).
    """
    rows, misfits, grid = pattern.matrix(directions), profiles.mT.contiguous(), _grid(profiles)
    correlations = rows @ covariance @ rows.mT
    # The prior of each t, given all the other observations.
    mean, variance = torch.zeros_like(misfits[..., 0]), torch.ones_like(misfits[..., 0])
    least = LEAST_WEAK_PRECISION if weak else LEAST_PRECISION
    for _ in range(PASSES):
        centre, spread, cost, square = _posterior(grid, misfits, mean, variance, weak)
        precision = (1 / spread - 1 / variance).clamp(least, MOST_PRECISION)
        values = centre + (centre - mean) / (variance * precision)
        total = correlations + torch.diag_embed(1 / precision)
        inverse = linalg.solve_with_root(linalg.cholesky(total), linalg.identity_like(total))
        weights, pivots = linalg.apply(inverse, values), inverse.diagonal(dim1=-2, dim2=-1)
        mean, variance = values - weights / pivots, (1 / pivots - 1 / precision).clamp(LEAST_VARIANCE, 1)
    control, root = linalg.apply(rows.mT, weights).nan_to_num(0, 0, 0), precision.sqrt()
    replaced, slopes = curved & (spread > BROAD), misfits.diff(dim=-1)
    multimodal = replaced & (slopes[..., FLANK] * slopes[..., -1 - FLANK] < 0)
    flags = curved.any(-1), multimodal.any(-1)
    return control, Surrogates(replaced, directions * root[..., None], values * root, *flags, cost, square)


def _match(problem: MapProblem, slopes: Tensor, curved: Tensor) -> tuple[Tensor, Surrogates]:
    backend, covariance, pattern = problem.backend, problem.covariance, problem.pattern
    rows, lines = backend.run(find_directions, covariance, pattern, _steep_slopes(problem, slopes))
    profiles, weak = _profiles(problem, lines), problem.observed.operator.is_skewed
    return backend.run(match_moments, covariance, pattern, rows, profiles, curved, weak)


def find_start(
    problem: MapProblem, anomalies: Tensor, misfits: Tensor | None, matches: bool = True
) -> tuple[MapProblem, Start]:
    """The problem with its broad observations replaced, and where Gauss-Newton starts. `misfits` are the members'.

    Experiments whose operator is nearly linear over the `anomalies` keep theirs, and start at the background.
    """
    origin, slopes = torch.zeros_like(problem.background), problem.slopes()
    misfit, (batch, size) = problem.observed.misfit(problem.background), origin.shape
    if misfit.shape[-1] > max(2 * size, _MOST_SENSORS):
        return problem, Start(origin, origin, misfit, misfit.square().sum(-1), slopes)
    linear = problem.pattern.constant is not None
    share = _SKEWED if problem.observed.operator.is_skewed else CURVED
    misfits = problem.misfit(anomalies) if misfits is None else misfits
    share = torch.finfo(origin.dtype).eps if linear else share
    curved, cost = problem.backend.run(find_curved_sensors, problem.pattern, slopes, anomalies, misfits, misfit, share)
    if not ((matches or linear) and problem.sync.any(curved)):
        return problem, Start(origin, origin, misfit, cost, slopes)
    if linear:
        raise NotLinear
    if len(rows := curved.any(-1).nonzero()[:, 0]) == batch:
        control, surrogates = _match(problem, slopes, curved)
    else:
        control, surrogates = _match(problem.take(rows), slopes[rows], curved[rows])
        parts = (own.new_zeros(batch, *own.shape[1:]).index_copy(0, rows, own) for own in (control, *surrogates))
        control, surrogates = next(parts), Surrogates(*parts)
    problem = replace(problem, surrogates=surrogates)
    shift = (problem.covariance * control[:, None]).sum(-1)  # a product would round by the batch's size
    misfit = problem.misfit(shift[:, None])[:, 0]
    cost = torch.where(surrogates.curved, misfit.square().sum(-1) + (shift * control).sum(-1), cost)
    return problem, Start(shift, control, misfit, cost, problem.slopes(shift))


def with_real_surprise(
    evidence: Evidence, surrogates: Surrogates, observed: Observed, usual_square: Tensor
) -> Evidence:
    """Under a likelihood: that of the real observations, since an outlier's surrogate says nothing about the prior."""
    squares = (surrogates.surprise.detach() / usual_square[:, None]).clamp(max=LARGEST_SQUARE)
    surprise = (observed.mask_missing(squares).sum(-1) / observed.count)[:, None]
    return evidence._replace(surprise=torch.where(surrogates.curved[:, None], surprise, evidence.surprise))
