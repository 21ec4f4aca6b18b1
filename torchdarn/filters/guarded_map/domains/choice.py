"""The choice among the three forms: one dense problem, tiles, or a problem on the sensed variables."""

import numpy as np

from torchdarn.analysis.adaptive.half_width import HalfWidthRange
from torchdarn.analysis.localization.layout import is_adaptive, localizes
from torchdarn.analysis.localization.regions import SMALLEST_TILED
from torchdarn.analysis.problem import Context
from torchdarn.filters.guarded_map.domains.sensed import Sensed
from torchdarn.filters.guarded_map.domains.tapers import FixedTaper, LearnedTaper, SensedTaper, Taper
from torchdarn.filters.guarded_map.domains.tiles import Tiles
from torchdarn.filters.guarded_map.mechanisms import Mechanisms
from torchdarn.numerics import memory_limit
from torchdarn.numerics.covariance import Dense
from torchdarn.numerics.inputs import Setting


def dense_values(size: int, sensors: int) -> int:
    """About how many numbers the dense form holds for one experiment."""
    return 14 * size**2 + 30 * sensors * size


def _may_be_tiled(context: Context) -> bool:
    points = context.layout.geometry.points
    if len(points) < SMALLEST_TILED or isinstance(context.noise, Dense) or np.isnan(points).any():
        return False
    return not np.isnan(context.layout.sensors).any()


def choose_domains(
    context: Context, localization: Setting | str, mechanisms: Mechanisms
) -> tuple[Tiles | None, Taper | None]:
    layout, like, backend, tiles = context.layout, context.first_ensemble, context.backend, None
    learns, checks = is_adaptive(localization), mechanisms.geometry_check
    fixed = None if learns else layout.localization(localization)
    if mechanisms.sensed_variables and localizes(localization) and _may_be_tiled(context) and Sensed.suits(layout):
        sensed, widths = Sensed(layout, backend), HalfWidthRange.of(context, False, checks) if fixed is None else None
        memory_limit.require(8 * sensed.values_each, like)
        if widths is not None and mechanisms.smooth_start:
            widths = widths.for_a_smooth_field(layout.geometry)
        return sensed, SensedTaper(sensed, widths, None if fixed is None else fixed.half_widths)
    widths = HalfWidthRange.of(context, _may_be_tiled(context), checks) if learns else None
    if fixed is not None and fixed.radius < layout.geometry.reach(like.shape[-1] // 3) and _may_be_tiled(context):
        tiles = Tiles(layout, fixed.radius, backend)
    elif widths is not None and widths.regional:
        tiles = Tiles(layout, widths.radius, backend)
    else:
        memory_limit.require(len(like) * dense_values(like.shape[-1], context.operator.size), like)
    if widths is not None:
        return tiles, LearnedTaper.on(layout, tiles, widths)
    return tiles, None if fixed is None else FixedTaper.on(fixed, tiles)
