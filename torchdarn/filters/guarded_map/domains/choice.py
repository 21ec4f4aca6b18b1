"""The choice among three forms of one update: dense, on the sensed variables alone, or on tiles.

All use the same covariance, so the cheapest is taken. Only tiles approximate, by leaving out distant sensors, and they
grow with the half-width.
"""

import math
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchdarn.analysis.adaptive.half_width import REACH, HalfWidthRange
from torchdarn.analysis.localization.layout import is_adaptive, localizes
from torchdarn.analysis.localization.regions import SMALLEST_TILED
from torchdarn.analysis.problem import Context
from torchdarn.filters.guarded_map.domains.sensed import Sensed, find_variables_read
from torchdarn.filters.guarded_map.domains.tapers import FixedTaper, LearnedTaper, SensedTaper, Taper
from torchdarn.filters.guarded_map.domains.tiles import Tiles, TileShape
from torchdarn.filters.guarded_map.mechanisms import Mechanisms
from torchdarn.numerics import memory_limit
from torchdarn.numerics.covariance import Dense, Diagonal
from torchdarn.numerics.inputs import Setting

_MOST_SENSED, _MOST_PAIRS = 2048, 2**26  # variables that are read, and pairs of them with all variables
_MOST_IN_REACH = 256  # of those variables, round a tile with a learned half-width; nearer ones screen the rest
_ADVICE = (
    "guarded_map works on all variables at once unless it has a localization, a diagonal R, a place for every variable "
    "and sensor, and sensors that each read under a quarter of the state and at most 2,048 variables. Its tiles grow "
    "with the half-width and with the sensors' footprints"
)


def dense_values(size: int, sensors: int) -> int:
    """About how many numbers the dense form holds for one experiment."""
    return 14 * size**2 + 30 * sensors * size


def _noise_reach(context: Context) -> float:
    """The distance past which the correlations of Q are as small as a taper is at its reach."""
    forecaster, geometry = context.forecaster, context.layout.geometry
    if forecaster is None or forecaster.noise is None or isinstance(forecaster.noise, Diagonal):
        return 0.0
    everything = torch.arange(len(geometry.points), device=context.first_ensemble.device)
    some, variances = everything[:: -(-len(everything) // 7)], forecaster.noise.diagonal()
    tied = forecaster.noise.block(some, everything).square() > 0.025**2 * variances[:, some, None] * variances[:, None]
    distances = geometry.distances(geometry.points[some.cpu().numpy()], geometry.points)
    return float(distances[tied.any(0).cpu().numpy()].max(initial=0))


class Forms:
    """Those of one run. The form of level k serves half-widths up to 2ᵏ times that of level 0."""

    def __init__(self, context: Context, localization: Setting | str, mechanisms: Mechanisms) -> None:
        self.context, layout = context, context.layout
        self.fixed = None if is_adaptive(localization) else layout.localization(localization)
        points = layout.geometry.points
        self._is_local = localizes(localization) and len(points) >= SMALLEST_TILED and not np.isnan(points).any()
        self.widths = None
        if is_adaptive(localization):
            self.widths = HalfWidthRange.for_whole_state(context, self._is_local, mechanisms.geometry_check)
            if self.widths is not None and mechanisms.smooth_start:
                self.widths = self.widths.for_a_smooth_field(layout.geometry, context.adds_known_noise)
        self._is_local &= self.widths is not None or self.fixed is not None

    @cached_property
    def _first_radius(self) -> float:
        own = 2 * REACH * self.context.layout.automatic_half_width if self.fixed is None else self.fixed.radius
        return max(own, _noise_reach(self.context))

    def levels(self, half_widths: Tensor) -> Tensor:
        return (half_widths * (REACH / self._first_radius)).log2().ceil().clamp(min=0).long()

    @cached_property
    def _read(self) -> np.ndarray:
        return find_variables_read(self.context.layout)

    @cached_property
    def _may_be_tiled(self) -> bool:
        layout = self.context.layout
        if isinstance(self.context.noise, Dense) or np.isnan(layout.sensors).any():
            return False
        return layout.operator.pointwise or layout.pairs_read(0.0) is not None

    def _tiles(self, radius: float) -> TileShape:
        layout = self.context.layout
        return TileShape.of(layout, radius, None if layout.sensors_move else self._read)

    def shape(self, level: float) -> TileShape | str:
        """That of tiles, "sensed" or "dense". The work on a domain is cubic in its size."""
        if not self._is_local:
            return "dense"
        size, read = len(self.context.layout.geometry.points), len(self._read)
        costs: dict[TileShape | str, float] = {"dense": size**3 / 4}  # a quarter, as it has the fast path
        if 0 < read <= min(_MOST_SENSED, _MOST_PAIRS // size) and self.context.layout.operator.size <= _MOST_SENSED:
            costs["sensed"] = read**3 + 40 * read * size
        if self._may_be_tiled and self._first_radius > 0:
            tiles = self._tiles(self._first_radius * 2**level)
            if self.fixed is None and "sensed" not in costs:
                while tiles.in_reach > _MOST_IN_REACH and tiles.radius > self.context.layout.automatic_half_width:
                    tiles = self._tiles(self._first_radius * 2 ** (level := level - 1 / 4))
            costs[tiles] = math.ceil(size / tiles.core) * tiles.window**3
        return min(costs, key=costs.__getitem__)

    def build(self, shape: TileShape | str) -> tuple[Tiles | None, Taper | None]:
        layout, like, backend, tiles = self.context.layout, self.context.first_ensemble, self.context.backend, None
        if isinstance(shape, TileShape):
            memory_limit.require(dense_values(shape.window, shape.window - shape.core), like, _ADVICE)
            tiles = Tiles(layout, shape, None if layout.sensors_move else self._read, backend)
        elif shape == "sensed":
            memory_limit.require(8 * len(self._read) * like.shape[-1], like, _ADVICE)
            sensed = Sensed(layout, backend)
            return sensed, SensedTaper(sensed, self.widths, None if self.fixed is None else self.fixed.half_widths)
        else:
            memory_limit.require(len(like) * dense_values(like.shape[-1], layout.operator.size), like, _ADVICE)
        if self.widths is not None:
            return tiles, LearnedTaper.on(layout, tiles, self.widths)
        return tiles, None if self.fixed is None else FixedTaper.on(self.fixed, tiles)
