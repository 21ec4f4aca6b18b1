"""The taper whose half-width can be learned."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchdarn import kernels
from torchdarn.numerics.backend import TORCH, Backend
from torchdarn.numerics.covariance import take
from torchdarn.numerics.geometry import Geometry, space_of
from torchdarn.numerics.kernel_registry import with_kernel

SIGMAS = 1.82  # a Gaspari-Cohn half-width, in standard deviations of the Gaussian that it resembles
LOWEST_EXPONENT = -30.0  # it keeps products clear of subnormal numbers, which slow a CPU down a hundredfold


def in_blocks(points: np.ndarray) -> list[np.ndarray]:
    """Of the first axis, so that the distances within each take little memory."""
    return np.array_split(points, -(-len(points) // 64))


@with_kernel(lambda: kernels.guarded_map.covariances.gaussian_taper)
def gaussian_taper(squares: Tensor, kinds: Tensor, half_widths: Tensor) -> Tensor:
    """exp(-½ (1.82 d / c)²) for each half-width c [domain], on the `squares` d² [kind, point, point] of its kind."""
    exponents = take(squares, kinds) * ((SIGMAS / half_widths).square() / -2)[:, None, None]
    return exponents.clamp_(min=LOWEST_EXPONENT).exp_()


@dataclass(frozen=True)
class GaussianTaper:
    """A Gaussian of the chord between two points, which is positive semi-definite at any width, in any geometry."""

    squares: Tensor  # [region, point, point]: the squared chords; 0 for a global point
    is_global: Tensor | None  # [region, point]

    @classmethod
    def among(cls, geometry: Geometry, points: np.ndarray, real: Tensor | None, like: Tensor) -> "GaussianTaper":
        """For `points` [region, point, dimension]. Those that are not `real` are padding, and far from all others."""
        squares = torch.cat(
            [torch.from_numpy(space_of(geometry).squared_chords(block)).to(like) for block in in_blocks(points)]
        )
        is_global = torch.from_numpy(np.isnan(points).any(-1)).to(like.device)
        if real is not None:
            squares.masked_fill_(real[:, :, None] != real[:, None], 100 * squares.max())
            is_global &= real
        return cls(squares, is_global if is_global.any() else None)

    def at(self, regions: Tensor, half_widths: Tensor, backend: Backend = TORCH) -> Tensor:
        taper = backend.run(gaussian_taper, self.squares, regions, half_widths)
        if self.is_global is None:
            return taper
        is_global = take(self.is_global, regions)
        # A global point cannot be fully correlated with places that are not with one another. It follows their sum.
        sums = (taper * ~is_global[:, None]).sum(-1) * ~is_global
        coupling = torch.where(is_global, 1, sums / sums.sum(-1, keepdim=True).sqrt())
        return torch.where(is_global[:, :, None] | is_global[:, None], coupling[:, :, None] * coupling[:, None], taper)
