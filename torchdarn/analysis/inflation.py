"""What may be done to the anomalies after an update."""

from typing import Protocol

import torch
from torch import Tensor

from torchdarn import kernels
from torchdarn.analysis.localization.layout import ADAPTIVE
from torchdarn.analysis.problem import Problem
from torchdarn.numerics import inputs, linalg, statistics
from torchdarn.numerics.backend import Backend
from torchdarn.numerics.draws import Draws, Purpose, label
from torchdarn.numerics.inputs import PerExperiment, Setting
from torchdarn.numerics.kernel_registry import with_kernel


class InflationSettings(Protocol):
    """Those of `Filter`."""

    inflation: Setting | str
    additive_inflation: Setting
    relaxation: Setting
    rotate: bool


def check_factor(value: PerExperiment | str) -> Setting | str:
    if isinstance(value, str) and value.isalpha():
        return inputs.choice(value, "inflation (if not a factor)", [ADAPTIVE])
    return inputs.setting(value, "inflation")


def inflate(settings: InflationSettings, problem: Problem, anomalies: Tensor, backend: Backend) -> Tensor:
    """The analysis `anomalies` [batch, member, state]: relaxed, multiplied, given noise and rotated, as is set."""
    if isinstance(settings.relaxation, Tensor) or settings.relaxation:
        anomalies = relax_to_prior(anomalies, problem.ensemble, problem.each(settings.relaxation))
    adds, factor = isinstance(settings.additive_inflation, Tensor) or settings.additive_inflation, 1.0
    if isinstance(settings.inflation, Tensor):
        anomalies = anomalies * problem.each(settings.inflation)[:, None, None]
    elif not isinstance(settings.inflation, str) and settings.inflation != 1:
        if settings.rotate and not adds and anomalies.dtype is torch.float64:  # the rotation scales as it reads
            factor = settings.inflation
        else:
            anomalies = backend.run(scale, anomalies, settings.inflation)
    if adds:
        noise = centred_draws(problem.draws, label(Purpose.ADDITIVE_INFLATION, problem.step), anomalies)
        anomalies = anomalies + torch.sqrt(problem.each(settings.additive_inflation))[:, None, None] * noise
    if settings.rotate:
        anomalies = backend.run(rotate, anomalies, problem.draws, label(Purpose.ROTATION, problem.step), factor)
    return anomalies


@with_kernel(lambda: kernels.ensemble.arithmetic.scale)
def scale(values: Tensor, factor: float) -> Tensor:
    return values * factor


def centred_draws(draws: Draws, label: int, like: Tensor) -> Tensor:
    return statistics.split(draws.normal(label, like.shape[1:], like.dtype))[1]


def relax_to_prior(anomalies: Tensor, prior: Tensor, relaxation: Tensor) -> Tensor:
    """σᵃ ← σᵃ + α(σᵇ - σᵃ) for each variable, with the `relaxation` α [batch] (Whitaker and Hamill 2012)."""
    before, after = statistics.variance(prior), statistics.variance(anomalies)
    ratio = (torch.where(after > 0, before, 1) / torch.where(after > 0, after, 1)).sqrt()
    return anomalies * (1 + relaxation[:, None] * (ratio - 1))[:, None]


@with_kernel(lambda: kernels.ensemble.rotation.rotate)
def rotate(anomalies: Tensor, draws: Draws, label: int, factor: float = 1.0) -> Tensor:
    """X' ← factor · Ω X', for a uniformly random orthogonal Ω with Ω1 = 1, made of reflections (Stewart 1980)."""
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
