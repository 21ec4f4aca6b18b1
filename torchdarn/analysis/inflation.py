"""What may be done to the anomalies after an update."""

from typing import Any

import torch
from torch import Tensor

from torchdarn.analysis.localization.layout import ADAPTIVE
from torchdarn.numerics import inputs, linalg, statistics
from torchdarn.numerics.backend import Backend
from torchdarn.numerics.draws import Draws
from torchdarn.numerics.inputs import Setting


def checked_factor(value: Any) -> Setting | str:
    if isinstance(value, str) and value.isalpha():
        return inputs.choice(value, "inflation (if not a factor)", [ADAPTIVE])
    return inputs.setting(value, "inflation")


def scaled(anomalies: Tensor, factor: float, backend: Backend) -> Tensor:
    found = backend.choose("arithmetic.scaled", torch.mul, anomalies)(anomalies, factor)
    return anomalies * factor if found is None else found


def centred_draws(draws: Draws, label: int, like: Tensor) -> Tensor:
    return statistics.split(draws.normal(label, like.shape[1:], like.dtype))[1]


def relax_to_prior(anomalies: Tensor, prior: Tensor, relaxation: Tensor) -> Tensor:
    """Move each variable's spread this share of the way back to its forecast spread (Whitaker and Hamill 2012)."""
    before, after = statistics.variance(prior), statistics.variance(anomalies)
    ratio = (torch.where(after > 0, before, 1) / torch.where(after > 0, after, 1)).sqrt()
    return anomalies * (1 + relaxation[:, None] * (ratio - 1))[:, None]


def rotate(anomalies: Tensor, draws: Draws, label: int, factor: float = 1.0) -> Tensor:
    """Scale, and apply a uniformly random orthogonal matrix that keeps the mean: reflections (Stewart 1980)."""
    anomalies = anomalies if factor == 1 else anomalies * factor
    batch, members, _ = anomalies.shape
    side = members - 1
    upper = torch.triu_indices(side, side, device=anomalies.device)
    normals = anomalies.new_zeros(batch, side, side)
    normals[:, upper[0], upper[1]] = draws.normal(label, [upper.shape[1]], anomalies.dtype)
    leading = normals.diagonal(dim1=-2, dim2=-1)
    signs = torch.ones_like(leading).copysign(leading)
    pivots = leading + signs * torch.linalg.vector_norm(normals, dim=-1)
    reflectors = normals.triu(1) / pivots[..., None] + linalg.identity_like(normals)
    # All reflections at once, as I - VᵀT⁻¹V (Joffrain et al. 2006): `householder_product` is not batched on CUDA.
    overlaps = reflectors @ reflectors.mT
    triangle = overlaps.triu(1) + torch.diag_embed(linalg.diagonal(overlaps) / 2)
    product = reflectors.mT @ torch.linalg.solve_triangular(triangle, reflectors, upper=True)
    rotation = (product - linalg.identity_like(product)) * signs[:, None]
    # This reflection swaps the first axis with the direction of the mean.
    swap = anomalies.new_full((members, 1), -(members**-0.5))
    swap[0] += 1
    swap = swap * (2 / swap.square().sum()).sqrt()
    swapped = anomalies - swap @ (swap.mT @ anomalies)
    turned = torch.cat([swapped[:, :1], rotation @ swapped[:, 1:]], dim=1)
    return turned - swap @ (swap.mT @ turned)
