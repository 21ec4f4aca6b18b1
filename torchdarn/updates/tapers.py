"""Tapers on the covariance of each domain: of a given half-width, or of one that is learned."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchdarn.numerics.covariance import take
from torchdarn.numerics.geometry import Geometry
from torchdarn.updates.domains import Domains
from torchdarn.updates.localization import Layout, Localization
from torchdarn.updates.problem import Problem
from torchdarn.updates.sensed import Sensed, Whole
from torchdarn.updates.tiles import Tiles
from torchdarn.updates.widths import Widths

_SIGMAS = 1.82  # a Gaspari-Cohn half-width, in standard deviations of the Gaussian that it resembles


def _blocks(points: np.ndarray) -> list[np.ndarray]:
    return np.array_split(points, -(-len(points) // 64))


def _gaussian(squares: Tensor, half_widths: Tensor) -> Tensor:
    # The floor keeps products clear of subnormal numbers, which slow a CPU down a hundredfold.
    return (squares * ((_SIGMAS / half_widths).square() / -2)[:, None, None]).clamp_(min=-30).exp_()


@dataclass(frozen=True)
class FixedTaper:
    values: Tensor  # [batch, region, point, point]
    widths = None

    @classmethod
    def on(cls, localization: Localization, tiles: Tiles | None) -> "FixedTaper":
        points = localization.geometry.points
        if tiles is None:
            return cls(localization.within(points)[:, None])
        blocks = _blocks(points[tiles.variables.cpu().numpy()])
        real = tiles.real_variables[:, :, None] & tiles.real_variables[:, None]
        return cls(torch.cat([localization.between(block, block) for block in blocks], dim=1) * real)

    def squared_distances(self, domains: Domains) -> None:
        return None

    def of(self, problem: Problem, domains: Domains) -> Tensor:
        return self.values[problem.rows[domains.experiments] % len(self.values), domains.regions]


@dataclass(frozen=True)
class GaussianTaper:
    """A Gaussian of the chord between two points, which is positive semi-definite at any width, in any geometry."""

    squares: Tensor  # [region, point, point]: the squared chords; 0 for a global point
    is_global: Tensor | None  # [region, point]

    @classmethod
    def among(cls, geometry: Geometry, points: np.ndarray, real: Tensor | None, like: Tensor) -> "GaussianTaper":
        """For `points` [region, point, dimension]. Those that are not `real` are padding, and far from all others."""
        squares = torch.cat([torch.from_numpy(geometry._squared_chords(block)).to(like) for block in _blocks(points)])
        is_global = torch.from_numpy(np.isnan(points).any(-1)).to(like.device)
        if real is not None:
            squares.masked_fill_(real[:, :, None] != real[:, None], 100 * squares.max())
            is_global &= real
        return cls(squares, is_global if is_global.any() else None)

    def take(self, regions: Tensor) -> "GaussianTaper":
        return GaussianTaper(
            take(self.squares, regions), None if self.is_global is None else take(self.is_global, regions)
        )

    def at(self, half_widths: Tensor) -> Tensor:
        taper = _gaussian(self.squares, half_widths)
        if (is_global := self.is_global) is None:
            return taper
        # A global point cannot be fully correlated with places that are not with one another. It follows their sum.
        sums = (taper * ~is_global[:, None]).sum(-1) * ~is_global
        coupling = torch.where(is_global, 1, sums / sums.sum(-1, keepdim=True).sqrt())
        return torch.where(is_global[:, :, None] | is_global[:, None], coupling[:, :, None] * coupling[:, None], taper)


@dataclass(frozen=True)
class LearnedTaper:
    widths: Widths
    gaussian: GaussianTaper

    @classmethod
    def on(cls, layout: Layout, tiles: Tiles | None, widths: Widths) -> "LearnedTaper":
        points = layout.geometry.points
        windows, real = (
            (points[None], None) if tiles is None else (points[tiles.variables.cpu().numpy()], tiles.real_variables)
        )
        return cls(widths, GaussianTaper.among(layout.geometry, windows, real, layout.sample))

    def squared_distances(self, domains: Domains) -> Tensor:
        return take(self.gaussian.squares, domains.regions)

    def of(self, problem: Problem, domains: Domains) -> Tensor:
        return self.gaussian.take(domains.regions).at(self.widths.effective(domains.own(problem.memory["half_width"])))


@dataclass(frozen=True)
class SensedTaper:
    """Between the sensed variables and all: learned if it has `widths`, and else of the `half_widths` [batch or 1]."""

    sensed: Sensed
    widths: Widths | None
    half_widths: Tensor | None

    def squared_distances(self, domains: Domains) -> Tensor | None:
        return None if self.widths is None else self.sensed.squares[None, :, self.sensed.variables[0]]

    def whole(self, problem: Problem, domains: Domains) -> Whole:
        rows = domains.experiments
        if self.widths is not None:
            taper = _gaussian(self.sensed.squares, self.widths.effective(domains.own(problem.memory["half_width"])))
        else:
            assert self.half_widths is not None
            taper = self.sensed.fixed_taper(self.half_widths[problem.rows[rows] % len(self.half_widths)])
        return Whole(problem.mean[rows], problem.anomalies[rows], self.sensed.variables[0], taper)


Taper = FixedTaper | LearnedTaper | SensedTaper
