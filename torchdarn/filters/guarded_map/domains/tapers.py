"""Tapers on the covariance of each domain: of a given half-width, or of one that is learned."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchdarn.analysis.adaptive.half_width import Widths
from torchdarn.analysis.localization.layout import Layout, Localization
from torchdarn.analysis.problem import Problem
from torchdarn.filters.guarded_map.domains.covariances import gaussian
from torchdarn.filters.guarded_map.domains.partition import Domains
from torchdarn.filters.guarded_map.domains.sensed import Sensed, Whole
from torchdarn.filters.guarded_map.domains.tiles import Tiles
from torchdarn.numerics import memory_limit
from torchdarn.numerics.backend import Backend
from torchdarn.numerics.covariance import take
from torchdarn.numerics.geometry import Geometry


def _blocks(points: np.ndarray) -> list[np.ndarray]:
    return np.array_split(points, -(-len(points) // 64))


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

    def distances(self, domains: Domains) -> None:
        return None

    def of(self, problem: Problem, domains: Domains, backend: Backend) -> Tensor:
        return self.values[domains.each(problem.rows) % len(self.values), domains.regions]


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

    def at(self, regions: Tensor, half_widths: Tensor, backend: Backend | None = None) -> Tensor:
        function = gaussian if backend is None else backend.choose("covariances.gaussian", gaussian, half_widths)
        taper = function(self.squares, regions, half_widths)
        if self.is_global is None:
            return taper
        is_global = take(self.is_global, regions)
        # A global point cannot be fully correlated with places that are not with one another. It follows their sum.
        sums = (taper * ~is_global[:, None]).sum(-1) * ~is_global
        coupling = torch.where(is_global, 1, sums / sums.sum(-1, keepdim=True).sqrt())
        return torch.where(is_global[:, :, None] | is_global[:, None], coupling[:, :, None] * coupling[:, None], taper)


@dataclass(frozen=True)
class LearnedTaper:
    widths: Widths
    gaussian: GaussianTaper
    kinds: Tensor | None = None  # [tile]: tiles of one shape share their distances

    @classmethod
    def on(cls, layout: Layout, tiles: Tiles | None, widths: Widths) -> "LearnedTaper":
        geometry, like = layout.geometry, layout.sample
        if tiles is None:
            return cls(widths, GaussianTaper.among(geometry, geometry.points[None], None, like))
        windows, real = geometry.points[tiles.variables.cpu().numpy()], tiles.real_variables.cpu().numpy()
        shapes = np.where(real[..., None], geometry._shapes(windows), np.inf).reshape(len(windows), -1)
        _, first, kinds = np.unique(shapes.view(f"V{shapes[0].nbytes}"), return_index=True, return_inverse=True)
        memory_limit.require(2 * len(first) * tiles.values_each, like)
        among = GaussianTaper.among(geometry, windows[first], tiles.real_variables[first.tolist()], like)
        return cls(widths, among, torch.from_numpy(kinds.ravel()).to(like.device))

    def distances(self, domains: Domains) -> tuple[Tensor, Tensor]:
        return self.gaussian.squares, domains.regions if self.kinds is None else self.kinds[domains.regions]

    def of(self, problem: Problem, domains: Domains, backend: Backend) -> Tensor:
        half_widths = self.widths.effective(domains.own(problem.memory["half_width"]))
        return self.gaussian.at(self.distances(domains)[1], half_widths, backend)


@dataclass(frozen=True)
class SensedTaper:
    """Between the sensed variables and all: learned if it has `widths`, and else of the `half_widths` [batch or 1]."""

    sensed: Sensed
    widths: Widths | None
    half_widths: Tensor | None

    def distances(self, domains: Domains) -> tuple[Tensor, Tensor] | None:
        return (
            None if self.widths is None else (self.sensed.squares[None, :, self.sensed.variables[0]], domains.regions)
        )

    def whole(self, problem: Problem, domains: Domains, backend: Backend) -> Whole:
        rows = domains.experiments
        if self.widths is not None:
            half_widths = self.widths.effective(domains.own(problem.memory["half_width"]))
            function = backend.choose("covariances.gaussian", gaussian, half_widths)
            taper = function(self.sensed.squares[None], domains.regions, half_widths)
        else:
            assert self.half_widths is not None
            taper = self.sensed.fixed_taper(self.half_widths[problem.rows[rows] % len(self.half_widths)])
        return Whole(problem.mean[rows], problem.anomalies[rows], self.sensed.variables[0], taper)


Taper = FixedTaper | LearnedTaper | SensedTaper
