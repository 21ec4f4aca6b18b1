"""A look along each observation's own direction, for priors too wide to linearise the operator over.

Gauss-Newton finds the nearest mode and takes it for the only one. With an even operator it so picks a sign and
collapses the spread on it, and a filter that has lost the truth does not find it again. Here each observation's
posterior is integrated along the line on which it varies most. Where that posterior is broad or split, the observation
is replaced by a linear one with the same mean and variance, as in expectation propagation (Minka 2001). The others stay
as they are, and Gauss-Newton starts next to their best mode.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchdarn.numerics import linalg
from torchdarn.solvers.gauss_newton import MapProblem, Substitutes
from torchdarn.solvers.looks import Looks

_REACH, _POINTS = 5.0, 26  # the scan, in standard deviations of the prior
_FLANK = 7  # the piece of the scan that lies 2 standard deviations out
_MOST_SENSORS = 1024  # the scan makes matrices over pairs of sensors
_PASSES = 2
_CURVED = 0.1  # the share of the predicted variance that the linear model may miss
_SKEWED = 1e-8  # the same under a likelihood, whose slope at one point tells little of what it is worth
_BROAD = 0.02  # of the prior variance
_LEAST_PRECISION, _LEAST_WEAK_PRECISION = 0.1, 0.003


def _curved_sensors(problem: MapProblem, jacobian: Tensor, anomalies: Tensor) -> Tensor:
    """[batch, sensor]: whether the Jacobian at the background fails to predict the members' observations."""
    linear = anomalies @ jacobian.mT
    missed = problem.misfit(anomalies) + linear - problem.observed.misfit(problem.background)[:, None]
    share = _SKEWED if problem.observed.operator.is_skewed else _CURVED
    return ~(missed.square().mean(1) < share * (1 + linear.square().mean(1)))


def _directions(problem: MapProblem, jacobian: Tensor) -> Tensor:
    """The rows g of the Jacobian, scaled so that t = g·(x - xᵇ) has unit prior variance."""
    offset = 2 * problem.covariance.diagonal(dim1=-2, dim2=-1).sqrt()
    for sign in (1, -1):
        flat = jacobian.abs().sum(-1, keepdim=True) == 0
        if not flat.any():
            break
        jacobian = torch.where(flat, problem.jacobian(sign * offset), jacobian)
    variances = ((jacobian @ problem.covariance) * jacobian).sum(-1, keepdim=True)
    return torch.where(variances > 0, jacobian * variances.rsqrt(), 0)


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


def _profiles(problem: MapProblem, directions: Tensor, lines: Tensor, grid: Tensor) -> Tensor:
    """[batch, sensor, point]: the misfit of each sensor along its own line."""
    if problem.observed.operator.pointwise and problem.observed.uncorrelated:
        # Each sensor reads a variable of its own, so one line serves all.
        line = directions.sum(1) * problem.covariance.diagonal(dim1=-2, dim2=-1)
        misfits = problem.misfit(grid[:, None] * line[:, None])
    else:
        parts = (problem.misfit(part[:, None, None] * lines[:, None]) for part in grid.split(7))
        misfits = torch.cat([part.diagonal(dim1=-2, dim2=-1) for part in parts], dim=1)
    largest = torch.finfo(lines.dtype).max ** 0.2
    return misfits.mT.contiguous().nan_to_num(largest).clamp(-largest, largest)


def _scan(problem: MapProblem, jacobian: Tensor, curved: Tensor) -> tuple[Tensor, ...]:
    directions = _directions(problem, jacobian)
    lines = directions @ problem.covariance
    grid = torch.linspace(-_REACH, _REACH, _POINTS, dtype=lines.dtype, device=lines.device)
    misfits = _profiles(problem, directions, lines, grid)
    correlations = lines @ directions.mT
    # The prior of each t, given all the other observations.
    mean, variance = torch.zeros_like(misfits[..., 0]), torch.ones_like(misfits[..., 0])
    weak = problem.observed.operator.is_skewed  # a small count or an outlier says little
    for _ in range(_PASSES):
        centre, spread, cost, square = _posterior(grid, misfits, mean, variance, weak)
        precision = (1 / spread - 1 / variance).clamp(_LEAST_WEAK_PRECISION if weak else _LEAST_PRECISION, 1e4)
        values = centre + (centre - mean) / (variance * precision)
        total = correlations + torch.diag_embed(1 / precision)
        inverse = linalg.solve_with_root(linalg.cholesky(total), linalg.identity_like(total))
        weights, pivots = linalg.apply(inverse, values), inverse.diagonal(dim1=-2, dim2=-1)
        mean, variance = values - weights / pivots, (1 / pivots - 1 / precision).clamp(0.05, 1)
    control, root = linalg.apply(directions.mT, weights).nan_to_num(0, 0, 0), precision.sqrt()
    replaced, slopes = curved & (spread > _BROAD), misfits.diff(dim=-1)
    split = replaced & (slopes[..., _FLANK] * slopes[..., -1 - _FLANK] < 0)
    return control, replaced, directions * root[..., None], values * root, curved.any(-1), split.any(-1), cost, square


def prepare(problem: MapProblem, anomalies: Tensor, looks: Looks) -> tuple[MapProblem, Tensor]:
    """The problem with its broad observations replaced, and the control u that Gauss-Newton starts from.

    Experiments whose operator is nearly linear over the `anomalies` are not scanned, and start at the background.
    """
    origin = torch.zeros_like(problem.background)
    if problem.observed.values.shape[-1] > max(2 * origin.shape[-1], _MOST_SENSORS):
        return problem, origin
    jacobian = problem.jacobian(origin)
    curved = _curved_sensors(problem, jacobian, anomalies)
    rows = looks.rows(curved.any(-1))
    if len(rows) == 0:
        return problem, origin
    parts = _scan(problem.take(rows), jacobian[rows], curved[rows])
    control, *substitutes = (part.new_zeros(len(origin), *part.shape[1:]).index_copy(0, rows, part) for part in parts)
    return replace(problem, substitutes=Substitutes(*substitutes)), control
