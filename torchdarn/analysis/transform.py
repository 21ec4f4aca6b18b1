"""The ensemble transform with the symmetric square root.

With d and S of `statistics.scaled_anomalies`, the anomalies X' become (I + SSᵀ)^-½ X', and the mean moves by
X'ᵀ(I + SSᵀ)⁻¹ S d / √(N - 1). Neither way forms SSᵀ, whose condition number is the square of that of S.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchdarn import kernels
from torchdarn.numerics import linalg, polar, statistics
from torchdarn.numerics.backend import TORCH, Backend
from torchdarn.numerics.kernel_registry import with_kernel

LARGEST_KERNEL_ENSEMBLE = 64  # the kernel's cost is cubic in N even when there are few observations
_BLOCK_VALUES = 2**22
Way = Callable[[Tensor, Tensor, Tensor], tuple[Tensor, Tensor]]


def by_products(scaled: Tensor, innovation: Tensor, anomalies: Tensor) -> tuple[Tensor, Tensor]:
    """The members' weights and the new anomalies, from the smaller of ensemble space and observation space."""
    if scaled.shape[-1] < scaled.shape[-2]:
        inverse_root, basis = polar.inverse_root_of_gram(scaled)
        weights = linalg.apply(basis, linalg.apply(inverse_root, innovation))
        return weights, anomalies - basis @ linalg.solve_shifted(inverse_root, 1.0, basis.mT @ anomalies)
    inverse_root, basis = polar.inverse_root_of_gram(scaled.mT)
    weights = linalg.apply(inverse_root, linalg.apply(basis.mT, innovation))
    # One refinement, since a huge innovation magnifies the root's rounding.
    left = linalg.apply(basis.mT, innovation - linalg.apply(scaled.mT, weights)) - linalg.apply(inverse_root, weights)
    return weights + linalg.apply(inverse_root, left), inverse_root @ anomalies


def by_svd(scaled: Tensor, innovation: Tensor, anomalies: Tensor) -> tuple[Tensor, Tensor]:
    """The same. It is quicker for a large ensemble on a CPU, but has no finite gradient at repeated values."""
    left, values, right = linalg.thin_svd(scaled)
    weights = linalg.apply(left, values / (1 + values.square()) * linalg.apply(right, innovation))
    shrinkage = (1 + values.square()).rsqrt() - 1
    return weights, anomalies + left @ (shrinkage[..., None] * (left.mT @ anomalies))


def _apply_transform(scaled: Tensor, innovation: Tensor, anomalies: Tensor, way: Way) -> tuple[Tensor, Tensor]:
    weights, after = way(scaled, innovation, anomalies)
    return linalg.apply(anomalies.mT, weights) / (scaled.shape[-2] - 1) ** 0.5, after


@with_kernel(lambda: kernels.ensemble.transform.global_transform)
def global_transform(ensemble: Tensor, misfits: Tensor, way: Way = by_products) -> tuple[Tensor, Tensor]:
    """The analysis mean [batch, state] and anomalies, from the members and their misfits [batch, member, sensor]."""
    mean, anomalies = statistics.split(ensemble)
    innovation, scaled = statistics.scaled_anomalies(misfits)
    increment, anomalies = _apply_transform(scaled, innovation, anomalies, way)
    return mean + increment, anomalies


def local_layers(
    anomalies: Tensor, misfits: Tensor, neighbours: Tensor, taper: Tensor, way: Way = by_products
) -> tuple[Tensor, Tensor]:
    """The increments and the new `anomalies`, [batch, member, layer, state]. Each variable has one transform."""
    innovation, scaled = statistics.scaled_anomalies(misfits)
    length = max(1, _BLOCK_VALUES // (misfits[..., 0].numel() * max(neighbours.shape[1], anomalies.shape[2])))
    by_variable = anomalies.movedim(3, 1).split(length, 1)
    parts = [
        _apply_transform(scaled[:, :, near].transpose(1, 2) * root[:, :, None], innovation[:, near] * root, own, way)
        for near, root, own in zip(neighbours.split(length), taper.sqrt().split(length, 1), by_variable, strict=True)
    ]
    increments, layers = (torch.cat(pieces, 1).movedim(1, -1).contiguous() for pieces in zip(*parts, strict=True))
    return increments, layers


@with_kernel(lambda: kernels.ensemble.transform.local_transform)
def local_transform(
    ensemble: Tensor, misfits: Tensor, neighbours: Tensor, taper: Tensor, way: Way = by_products
) -> tuple[Tensor, Tensor]:
    """The same for each variable alone, from its neighbouring sensors, with their R⁻¹ multiplied by the taper."""
    mean, anomalies = statistics.split(ensemble)
    increments, layers = local_layers(anomalies[:, :, None], misfits, neighbours, taper, way)
    return mean + increments[:, 0], layers[:, :, 0]


def transform(
    ensemble: Tensor, misfits: Tensor, backend: Backend, local: tuple[Tensor, Tensor] | None = None
) -> tuple[Tensor, Tensor]:
    """`local` holds the neighbours and their taper. The misfits may be those of the same members at another time."""
    chooser, way = backend, by_products
    if ensemble.shape[1] > LARGEST_KERNEL_ENSEMBLE:
        chooser, way = TORCH, by_svd if backend.allows_kernels else by_products
    if local is None:
        return chooser.run(global_transform, ensemble, misfits, way)
    return chooser.run(local_transform, ensemble, misfits, *local, way)
