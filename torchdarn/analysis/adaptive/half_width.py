"""Adaptive localization: the range of the half-width, whether each region has its own, and how it is learned."""

import math
import warnings
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchdarn.analysis.localization.regions import CORE, SMALLEST_TILED
from torchdarn.analysis.memory import Memory, MemoryPart, stored_as
from torchdarn.analysis.problem import Context
from torchdarn.numerics import statistics
from torchdarn.numerics.geometry import Geometry, GuessedRing, space_of

_REGIONAL_WIDEST = 2.0  # in automatic half-widths; a tile's cost is cubic in its window
REACH = 1.5  # in half-widths: past this a taper is under 0.025
_UNTAPERED = 4.0  # in extents of the domain: a half-width this large stands for no taper
# In spacings. A half-width wanders a little under the widest, where it must leave neighbours' correlations alone.
_LEAST_EXTENT = 12.0
_LARGEST_UNCUT = 1024  # variables, if their geometry is a wrong guess
_FAR_SHARE = 0.1  # of the model's response to a change in one variable
# A narrow taper makes errors that only it explains, so each step leans to a wider one, by so many standard deviations
# of the slope. It leans harder if the geometry is wrong, or the ensemble spans the state.
_DRIFT, _RELUCTANT_DRIFT = 0.08, 0.2
SLOPE_MEMORY = 20  # cycles
AT_WIDEST = 0.999  # of the widest half-width, which stands for no taper
LONGEST_STRIDE = 4.0  # past half the domain's extent a taper changes little with its width, so its steps grow


@torch.no_grad()
def _is_wrong_guess(context: Context) -> bool:
    """Whether no geometry was given, and one step of the model carries a change far round the ring that stands in."""
    layout, forecaster = context.layout, context.forecaster
    points, reach = layout.geometry.points, layout.automatic_half_width
    if not (isinstance(layout.geometry, GuessedRing) and reach) or forecaster is None or forecaster.model.draws_noise:
        return False
    base, spread = layout.sample[0], statistics.variance(layout.sample).sqrt()
    changed = torch.arange(0, len(points), -(-len(points) // 8), device=base.device)
    changes = base.new_zeros(len(changed), len(base)).scatter_(1, changed[:, None], spread[changed, None] / 100)
    states = torch.cat([base[None], base + changes])[None]
    moved = forecaster.model.step(states, 0.0, changed.new_zeros(1))[0]
    response = ((moved[1:] - moved[0]) / spread).nan_to_num(0, 0, 0).square().cpu().numpy()
    distances = layout.geometry.distances(points[changed.cpu().numpy()], points)
    return bool(response[distances > reach].sum() > _FAR_SHARE * response[distances > 0].sum())


@dataclass(frozen=True)
class HalfWidthRange:
    narrowest: float
    first: float
    widest: float
    regional: bool  # if not, there is no taper at the widest
    drift: float
    extent: float = math.inf  # of the domain; infinite for regions, whose steps never grow
    neighbours: np.ndarray | None = None  # [variable, 1 + neighbour], of some variables, if smoothness counts
    knows_noise: bool = False

    @classmethod
    def of(cls, context: Context, may_cut: bool, checks_geometry: bool = True) -> "HalfWidthRange | None":
        """None if all variables are in one place. Regions limit the taper, so only a large state is cut into them."""
        geometry, automatic = context.layout.geometry, context.layout.automatic_half_width
        space = space_of(geometry)
        if (extent := space.extent()) == 0:
            return None
        size, spacing, wrong = len(geometry.points), space.spacing(), checks_geometry and _is_wrong_guess(context)
        untapered = _UNTAPERED * max(extent, _LEAST_EXTENT * spacing)
        context.layout.warn_of_far_sensors(2 * max(automatic or extent, spacing))
        # The work on a domain is cubic in its size. Tiles with windows this large would only just halve it.
        window = round((CORE * size**2 / 2) ** (1 / 3))
        radius = REACH * _REGIONAL_WIDEST * automatic
        large = size >= SMALLEST_TILED and 0 < radius < geometry.reach(window) - geometry.reach(CORE)
        if may_cut and large and not (wrong and size <= _LARGEST_UNCUT):
            if wrong:
                warnings.warn(
                    "no geometry was given, and the model does not act locally on the ring that stands in for one. "
                    "A state this large is localized on it all the same: give geometry (model.coordinates)",
                    stacklevel=2,
                )
            return cls(min(spacing, automatic), automatic, _REGIONAL_WIDEST * automatic, True, _DRIFT)
        if wrong or not automatic or context.layout.members > size:
            return cls(spacing, untapered, untapered, False, _RELUCTANT_DRIFT, extent)
        return cls(spacing, min(max(automatic, spacing), untapered), untapered, False, _DRIFT, extent)

    @classmethod
    def for_whole_state(cls, context: Context, may_cut: bool, checks_geometry: bool) -> "HalfWidthRange | None":
        """One half-width for all variables, which has no limit on a large state either."""
        widths, space = cls.of(context, may_cut, checks_geometry), space_of(context.layout.geometry)
        if widths is None or not widths.regional:
            return widths
        return replace(widths, widest=_UNTAPERED * space.extent(), regional=False, extent=space.extent())

    def for_a_smooth_field(self, geometry: Geometry, knows_noise: bool) -> "HalfWidthRange":
        some = np.arange(0, len(geometry.points), max(1, len(geometry.points) // 512))
        some = some[~np.isnan(geometry.points[some]).any(-1)]
        near, distances = geometry.neighbours(geometry.points[some], geometry.points, 1.01 * self.narrowest)
        beside = np.isfinite(distances) & (distances > 0)
        if not beside.any():
            return self
        near = np.where(beside, near, np.take_along_axis(near, beside.argmax(1)[:, None], 1))
        return replace(self, neighbours=np.c_[some, near][beside.any(1)], knows_noise=knows_noise)

    def first_half_widths(self, ensemble: Tensor) -> Tensor:
        """[batch]. Variables within a correlation length count as one, so the first half-width grows with it."""
        first = ensemble.new_full(ensemble.shape[:1], self.first)
        if self.neighbours is None:
            return first
        columns = statistics.unit_columns(statistics.split(ensemble.detach()[..., self.neighbours.ravel().tolist()])[1])
        columns = columns.unflatten(-1, self.neighbours.shape)
        # Of its neighbours only the best counts, since some may be other quantities.
        correlations = (columns[..., :1] * columns[..., 1:]).sum(1).amax(-1)
        correlations = correlations.clamp(max=1).where(correlations != 0, torch.nan).nanmedian(1).values
        length = (-2 * correlations.log()).rsqrt().abs()  # as for a Gaussian
        length = length.sqrt() if self.knows_noise else length  # Q then supplies the far correlations
        return (first * length.nan_to_num(1).clamp(min=1)).clamp(max=self.widest)

    def effective(self, half_widths: Tensor) -> Tensor:
        """Infinite where there is no taper."""
        if self.regional:
            return half_widths
        return half_widths.where(half_widths < AT_WIDEST * self.widest, torch.inf)


@dataclass
class LearnedHalfWidth(MemoryPart):
    value: Tensor = stored_as("half_width")  # c, [batch, region]
    slope_square: Tensor = stored_as("width_slope_square")  # the running mean of s², [batch, region]

    @classmethod
    def start(cls, widths: HalfWidthRange, ensemble: Tensor, regions: int) -> "LearnedHalfWidth":
        value = widths.first_half_widths(ensemble)[:, None].repeat(1, regions)
        return cls(value, torch.zeros_like(value))

    def learn(self, widths: HalfWidthRange, slope: Tensor, rate: Tensor) -> "LearnedHalfWidth":
        """ln c += rate · (s / √mean(s²) + drift), for the log-likelihood's slope s = `slope` / c².

        Domains that share one half-width each have a `slope`, and it takes their mean step.
        """
        slope, square = slope / self.value.square(), self.slope_square
        newest = slope.square()
        if slope.shape != square.shape:
            slope, newest = slope.nanmean(1, keepdim=True), newest.nanmean(1, keepdim=True)
        square = torch.where(square > 0, square + (newest - square) / SLOPE_MEMORY, newest)
        step = rate * (slope / square.sqrt() + widths.drift)
        stride = (self.value * (2 / widths.extent)).clamp(1, LONGEST_STRIDE)
        return LearnedHalfWidth((self.value * (step * stride).exp()).clamp(widths.narrowest, widths.widest), square)


def merge_regions(stored: Memory, like: Memory) -> Memory:
    """The `stored` memory, with the mean of its regions' half-widths if a filter's memory, `like` this, has one."""
    names = [name for name in LearnedHalfWidth.keys() if name in stored and like[name].shape[1:] == (1,)]  # noqa: SIM118
    return stored | {name: stored[name].reshape(len(stored[name]), -1).mean(1, keepdim=True) for name in names}
