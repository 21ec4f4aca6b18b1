"""Statistics of members `[batch, member, state]` with weights `[batch, member]` that sum to 1.

With equal weights each is its namesake in `statistics`.
"""

import torch
from torch import Tensor

from torchdarn.numerics import statistics


def effective_size(weights: Tensor) -> Tensor:
    return 1 / weights.square().sum(-1)


def mean(members: Tensor, weights: Tensor) -> Tensor:
    return (weights[:, None] @ members)[:, 0]


def _bias_correction(weights: Tensor) -> Tensor:
    """w / (1 - Σw²). It is near 0 where one member has all the weight."""
    return weights / (1 - weights.square().sum(-1, keepdim=True)).clamp(min=torch.finfo(weights.dtype).eps)


def mean_and_deviation(members: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    centre = mean(members, weights)
    return centre, statistics.deviation(mean((members - centre[:, None]).square(), _bias_correction(weights)))


def factors(members: Tensor, weights: Tensor) -> Tensor:
    """S, `[batch, member, state]`, whose SᵀS is the covariance."""
    return (members - mean(members, weights)[:, None]) * statistics.deviation(_bias_correction(weights))[..., None]


def parents(weights: Tensor, offsets: Tensor | float) -> Tensor:
    """Systematic resampling, with an offset in [0, 1): member i is picked ⌊N wᵢ⌋ or ⌈N wᵢ⌉ times, in order."""
    count, totals = weights.shape[1], weights.detach().double().cumsum(1)
    marks = (torch.arange(count, device=totals.device, dtype=totals.dtype) + offsets) * (totals[:, -1:] / count)
    return torch.searchsorted(totals, marks, right=True).clamp(max=count - 1)


def equally_likely(members: Tensor, weights: Tensor) -> Tensor:
    return members.take_along_dim(parents(weights, 0.5)[..., None], 1)


def ensemble_scores(members: Tensor, weights: Tensor, truth: Tensor) -> tuple[Tensor, Tensor]:
    """The CRPS and the counts of ranks. The truth's rank is N times the weight below it."""
    batch, count, _ = members.shape
    errors, order = (members - truth[:, None]).mT.sort(-1)
    shares = weights[:, None].expand_as(errors).gather(-1, order)
    half_distance = (errors * shares * (2 * shares.cumsum(-1) - shares - 1)).sum(-1)
    places = ((shares * (errors < 0)).sum(-1) * count).nan_to_num().round().long().clamp(0, count)
    ranks = errors.new_zeros(batch, count + 1).scatter_add(1, places, torch.ones_like(truth))
    return ((errors.abs() * shares).sum(-1) - half_distance).mean(-1), ranks


def innovation_statistics(misfits: Tensor, weights: Tensor) -> tuple[Tensor, ...]:
    innovation, scaled = mean(misfits, weights), factors(misfits, weights)
    variances = 1 + scaled.square().sum(1) * (1 + 1 / effective_size(weights))[:, None]
    return *statistics.gaussian_fit(innovation, scaled), (innovation.square() / variances).sum(-1).detach()
