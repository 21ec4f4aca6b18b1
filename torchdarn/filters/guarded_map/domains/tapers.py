"""Tapers on the covariance of each domain: of a given half-width, or of one that is learned."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchdarn.analysis.adaptive.half_width import HalfWidthRange, LearnedHalfWidth
from torchdarn.analysis.localization.gaussian import GaussianTaper, gaussian_taper, in_blocks
from torchdarn.analysis.localization.layout import Layout, Localization
from torchdarn.analysis.problem import Problem
from torchdarn.filters.guarded_map.domains.partition import Domains
from torchdarn.filters.guarded_map.domains.sensed import Sensed
from torchdarn.filters.guarded_map.domains.tiles import Tiles
from torchdarn.numerics import memory_limit
from torchdarn.numerics.backend import Backend
from torchdarn.numerics.geometry import space_of


@dataclass(frozen=True)
class FixedTaper:
    values: Tensor  # [batch, region, point, point]

    @classmethod
    def on(cls, localization: Localization, tiles: Tiles | None) -> "FixedTaper":
        points = localization.geometry.points
        if tiles is None:
            return cls(localization.within(points)[:, None])
        blocks = in_blocks(points[tiles.variables.cpu().numpy()])
        real = tiles.real_variables[:, :, None] & tiles.real_variables[:, None]
        return cls(torch.cat([localization.between(block, block) for block in blocks], dim=1) * real)

    def distances(self, domains: Domains) -> None:
        return None

    def of(self, problem: Problem, domains: Domains, backend: Backend) -> Tensor:
        return self.values[domains.each(problem.rows) % len(self.values), domains.regions]


@dataclass(frozen=True)
class LearnedTaper:
    widths: HalfWidthRange
    gaussian: GaussianTaper
    kinds: Tensor | None = None  # [tile]: tiles of one shape share their distances

    @classmethod
    def on(cls, layout: Layout, tiles: Tiles | None, widths: HalfWidthRange) -> "LearnedTaper":
        geometry, like = layout.geometry, layout.sample
        if tiles is None:
            return cls(widths, GaussianTaper.among(geometry, geometry.points[None], None, like))
        windows, real = geometry.points[tiles.variables.cpu().numpy()], tiles.real_variables.cpu().numpy()
        shapes = np.where(real[..., None], space_of(geometry).shapes(windows), np.inf).reshape(len(windows), -1)
        _, first, kinds = np.unique(shapes.view(f"V{shapes[0].nbytes}"), return_index=True, return_inverse=True)
        memory_limit.require(2 * len(first) * tiles.values_each, like)
        among = GaussianTaper.among(geometry, windows[first], tiles.real_variables[first.tolist()], like)
        return cls(widths, among, torch.from_numpy(kinds.ravel()).to(like.device))

    def distances(self, domains: Domains) -> tuple[Tensor, Tensor]:
        return self.gaussian.squares, domains.regions if self.kinds is None else self.kinds[domains.regions]

    def of(self, problem: Problem, domains: Domains, backend: Backend) -> Tensor:
        half_widths = self.widths.effective(domains.each(LearnedHalfWidth.read(problem.memory).value)[:, 0])
        return self.gaussian.at(self.distances(domains)[1], half_widths, backend)


@dataclass(frozen=True)
class SensedTaper:
    """Between the sensed variables and all: learned if it has `widths`, and else of the `half_widths` [batch or 1]."""

    sensed: Sensed
    widths: HalfWidthRange | None
    half_widths: Tensor | None

    def distances(self, domains: Domains) -> tuple[Tensor, Tensor] | None:
        return (
            None if self.widths is None else (self.sensed.squares[None, :, self.sensed.variables[0]], domains.regions)
        )

    def of(self, problem: Problem, domains: Domains, backend: Backend) -> Tensor:
        """[batch, sensed, state]."""
        if self.widths is None:
            assert self.half_widths is not None
            return self.sensed.fixed_taper(self.half_widths[domains.each(problem.rows) % len(self.half_widths)])
        half_widths = self.widths.effective(domains.each(LearnedHalfWidth.read(problem.memory).value)[:, 0])
        return backend.run(gaussian_taper, self.sensed.squares[None], domains.regions, half_widths)


Taper = FixedTaper | LearnedTaper | SensedTaper
