"""The ensemble transform with the symmetric square root.

With d and S of `statistics.scaled_anomalies`, the anomalies X' become (I + SSᵀ)^-½ X', and the mean moves by
X'ᵀ(I + SSᵀ)⁻¹ S d / √(N - 1).
"""

import torch
from torch import Tensor

from torchdarn import linalg, statistics
from torchdarn.backend import Backend

_LARGEST_KERNEL_ENSEMBLE = 64  # the kernel's cost is cubic in N even when there are few observations
_BLOCK_VALUES = 2**22


def _by_svd(scaled: Tensor, innovation: Tensor, anomalies: Tensor) -> tuple[Tensor, Tensor]:
    """Never forms SSᵀ, whose condition number is the square of that of S."""
    left, values, right = linalg.thin_svd(scaled)
    weights = linalg.apply(left, values / (1 + values.square()) * linalg.apply(right, innovation))
    shrinkage = (1 + values.square()).rsqrt() - 1
    return weights, anomalies + left @ (shrinkage[..., None] * (left.mT @ anomalies))


def _by_root(scaled: Tensor, innovation: Tensor, anomalies: Tensor) -> tuple[Tensor, Tensor]:
    """Has a finite gradient at repeated singular values, as the SVD has not."""
    few_sensors = scaled.shape[-1] < scaled.shape[-2]
    gram = scaled.mT @ scaled if few_sensors else scaled @ scaled.mT
    root = linalg.symmetric_root(gram + linalg.identity_like(gram))
    if few_sensors:
        weights = scaled @ linalg.solve_shifted(gram, 1.0, innovation[..., None])
        return weights[..., 0], anomalies - scaled @ linalg.solve_shifted(gram + root, 1.0, scaled.mT @ anomalies)
    weights = linalg.solve_shifted(gram, 1.0, scaled @ innovation[..., None])
    return weights[..., 0], linalg.solve_shifted(root, 0.0, anomalies)


def _transformed(scaled: Tensor, innovation: Tensor, anomalies: Tensor) -> tuple[Tensor, Tensor]:
    weights, after = (_by_root if scaled.requires_grad else _by_svd)(scaled, innovation, anomalies)
    return linalg.apply(anomalies.mT, weights) / (scaled.shape[-2] - 1) ** 0.5, after


def global_transform(ensemble: Tensor, misfits: Tensor) -> tuple[Tensor, Tensor]:
    """The analysis mean and anomalies."""
    mean, anomalies = statistics.split(ensemble)
    innovation, scaled = statistics.scaled_anomalies(misfits)
    increment, anomalies = _transformed(scaled, innovation, anomalies)
    return mean + increment, anomalies


def local_transform(ensemble: Tensor, misfits: Tensor, neighbours: Tensor, taper: Tensor) -> tuple[Tensor, Tensor]:
    """The same for each variable alone, from its neighbouring sensors, with their R⁻¹ multiplied by the taper."""
    mean, anomalies = statistics.split(ensemble)
    innovation, scaled = statistics.scaled_anomalies(misfits)
    length = max(1, _BLOCK_VALUES // (ensemble[..., 0].numel() * neighbours.shape[1]))
    blocks = zip(neighbours.split(length), taper.sqrt().split(length, 1), anomalies.split(length, 2), strict=True)
    parts = [
        _transformed(
            scaled[:, :, near].transpose(1, 2) * root[:, :, None], innovation[:, near] * root, own.mT[..., None]
        )
        for near, root, own in blocks
    ]
    increments, columns = (torch.cat(pieces, 1)[..., 0] for pieces in zip(*parts, strict=True))
    return mean + increments, columns.mT.contiguous()


def transform(
    ensemble: Tensor, misfits: Tensor, backend: Backend, local: tuple[Tensor, Tensor] | None = None
) -> tuple[Tensor, Tensor]:
    """`local` holds the neighbours and their taper. The misfits may be those of the same members at another time."""
    function = global_transform if local is None else local_transform
    if ensemble.shape[1] <= _LARGEST_KERNEL_ENSEMBLE:
        function = backend.choose(f"transform.{function.__name__}", function, ensemble)
    return function(ensemble, misfits, *(local or ()))
