"""A large domain as a batch of small overlapping ones.

Each tile owns a core of variables, and sees the sensors within reach of it, and the variables that they read. Tiles
become rows of the batch, so cost grows in step with the state, and each tile has a guard of its own.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchdarn import kernels
from torchdarn.analysis.adaptive.half_width import REACH
from torchdarn.analysis.localization.layout import Layout
from torchdarn.analysis.localization.regions import CORE, cut_into_cores
from torchdarn.numerics.backend import Backend
from torchdarn.numerics.covariance import against
from torchdarn.numerics.geometry import Geometry, space_of
from torchdarn.numerics.kernel_registry import with_kernel
from torchdarn.numerics.padding import padded_rows
from torchdarn.observations.observed import Observed
from torchdarn.observations.operators import BoundPointwise, Operator
from torchdarn.observations.pattern import Pattern
from torchdarn.observations.sensors import BoundMoving

_POINTS_AT_ONCE = 2**14
VALUES_AT_ONCE = 2**21  # in the covariances of a group of tiles, or in the states that the operator is given


def _points_in_reach(
    geometry: Geometry, owners: np.ndarray, points: np.ndarray, radius: float
) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of a core, rising, and one of the `points` that is within the radius of any of its variables."""
    keys, tree = [], space_of(geometry).tree(points)
    for first in range(0, len(owners), _POINTS_AT_ONCE):
        centres, near = space_of(geometry).pairs_within(geometry.points[first : first + _POINTS_AT_ONCE], tree, radius)
        keys.append(np.unique(owners[first + centres] * len(points) + near))
    return np.divmod(np.unique(np.concatenate(keys)), len(points))


@dataclass(frozen=True)
class TileShape:
    radius: float  # within which two variables are correlated
    sensor_radius: float
    variable_radius: float
    in_reach: int  # about how many variables that are read lie within that of one place
    core: int
    window: int  # about how many variables a tile has in all

    @classmethod
    def of(cls, layout: Layout, radius: float, read: np.ndarray | None) -> "TileShape":
        """`read` holds the variables that any sensor reads, unless the sensors move."""
        geometry, footprint = layout.geometry, layout.sensor_reach()
        # Precise sensors that overlap tie places together as a taper does whose half-width is two footprints.
        sensor_radius = radius + REACH * 2 * footprint
        variable_radius = sensor_radius + 1.01 * max(geometry.reach(4), footprint)
        points, space = geometry.points, space_of(geometry)
        tree, some = space.tree(points if read is None else points[read]), points[:: -(-len(points) // 15)]
        in_reach = len(space.pairs_within(some, tree, variable_radius)[0]) // len(some)
        core, dimensions = max(CORE, in_reach // 2), points.shape[1]
        own = core * (1 if read is None else len(read) / len(points))
        window = core - own + (own ** (1 / dimensions) + in_reach ** (1 / dimensions)) ** dimensions
        return cls(radius, sensor_radius, variable_radius, in_reach, core, min(round(window), len(points)))


def _colours(windows: list[np.ndarray], size: int) -> np.ndarray:
    """A colour for each window, such that those of one colour do not overlap."""
    taken: list[np.ndarray] = []
    colours = []
    for window in windows:
        colour = next((index for index, used in enumerate(taken) if not used[window].any()), len(taken))
        if colour == len(taken):
            taken.append(np.zeros(size, dtype=bool))
        taken[colour][window] = True
        colours.append(colour)
    return np.array(colours)


@with_kernel(lambda: kernels.guarded_map.tiles.cut)
def cut(field: Tensor, experiments: Tensor, windows: Tensor) -> Tensor:
    """The `windows` [row, variable] of a `field` [batch, ..., state], as [row, ..., variable]."""
    return field.movedim(-1, 1)[experiments[:, None], windows].movedim(1, -1)


@with_kernel(lambda: kernels.guarded_map.tiles.paste)
def paste(field: Tensor, values: Tensor, experiments: Tensor, windows: Tensor, wanted: Tensor) -> Tensor:
    """The reverse, for the `wanted` places of the windows, into a field that is zero there. Returns that field."""
    values = values.where(against(wanted, values), 0).movedim(-1, 1)
    field.movedim(-1, 1).index_put_((experiments[:, None], windows), values, accumulate=True)
    return field


class Tiles:
    def __init__(self, layout: Layout, shape: TileShape, read: np.ndarray | None, backend: Backend) -> None:
        geometry, like, self.backend = layout.geometry, layout.sample, backend
        points, size = geometry.points, len(geometry.points)
        self._owners, self._radius = np.empty(size, dtype=np.int64), shape.sensor_radius
        cores = cut_into_cores(space_of(geometry).in_proportion(points), np.arange(size), shape.core)
        for tile, core in enumerate(cores):
            self._owners[core] = tile
        read = np.arange(size) if read is None else read
        tiles, near = _points_in_reach(geometry, self._owners, points[read], shape.variable_radius)
        tiles, near = np.divmod(np.union1d(tiles * size + read[near], self._owners * size + np.arange(size)), size)
        variables, real = padded_rows(near, np.bincount(tiles))
        in_core = real & (self._owners[variables] == np.arange(len(variables))[:, None])
        colours = _colours([window[own] for window, own in zip(variables, real, strict=True)], size)
        tensors = (torch.from_numpy(own).to(like.device) for own in (variables, real, in_core, self._owners, colours))
        self.variables, self.real_variables, self.in_core, self.owners, self.colours = tensors
        self.colour_count, self.count = int(colours.max()) + 1, len(variables)
        self.place_sensors(layout)

    def place_sensors(self, layout: Layout) -> None:
        tiles, near = _points_in_reach(layout.geometry, self._owners, layout.sensors, self._radius)
        lists = padded_rows(near, np.bincount(tiles, minlength=self.count))
        self.sensors, self.real_sensors = (torch.from_numpy(array).to(layout.sample.device) for array in lists)

    def cut(self, field: Tensor, experiments: Tensor, tiles: Tensor, windows: Tensor) -> Tensor:
        return self.backend.run(cut, field, experiments, windows[tiles])

    def paste(self, field: Tensor, values: Tensor, experiments: Tensor, tiles: Tensor) -> None:
        """Put the cores of these windows into the field."""
        self.backend.run(paste, field, values, experiments, self.variables[tiles], self.in_core[tiles])

    def spread_out(self, values: Tensor) -> Tensor:
        """[batch, tile] as a field."""
        return values[:, self.owners]

    @property
    def values_each(self) -> int:
        """The size of a tile's largest matrix."""
        return self.variables.shape[1] ** 2

    @staticmethod
    def observes_alone(whole: Observed) -> bool:
        """Whether a tile can be observed without the rest of the state."""
        return isinstance(whole.operator, BoundPointwise | BoundMoving) and whole.uncorrelated

    def observations(
        self, whole: Observed, background: Tensor, experiments: Tensor, tiles: Tensor, pattern: Pattern
    ) -> Observed:
        place = experiments[:, None], self.sensors[tiles]
        present = self.real_sensors[tiles] if whole.present is None else self.real_sensors[tiles] & whole.present[place]
        if isinstance(whole.operator, BoundPointwise | BoundMoving) and whole.uncorrelated:
            operator: Operator = _PointwiseOnTiles(whole.operator, pattern.places[..., 0].expand(len(tiles), -1))
        else:
            operator = _OperatorOnTiles(self, whole.operator, background, experiments, tiles)
        return replace(
            whole,
            operator=operator,
            values=whole.values[place],
            present=present,
            whitener=whole.whitener[place] * present if whole.uncorrelated else whole.whitener[experiments],
            count=present.sum(-1).to(background.dtype),
            noise_trace=whole.noise_trace[experiments],
            noise_log_determinant=whole.noise_log_determinant[experiments],
        )


class _OperatorOnTiles(Operator):
    """Any local operator. All windows of one colour are pasted into the background and observed in one call."""

    def __init__(self, tiles: Tiles, whole: Operator, background: Tensor, experiments: Tensor, own: Tensor) -> None:
        self.tiles, self.whole, self.background, self.experiments, self.own = tiles, whole, background, experiments, own
        self.size, self.is_skewed = tiles.sensors.shape[1], whole.is_skewed
        layers, self.layer = (experiments * tiles.colour_count + tiles.colours[own]).unique(return_inverse=True)
        self.seen, self.windows, self.real = (
            layers // tiles.colour_count,
            tiles.variables[own],
            tiles.real_variables[own],
        )
        self.sensors, self.real_sensors = tiles.sensors[own], tiles.real_sensors[own]
        self.least_steps = None if whole.least_steps is None else whole.least_steps[0, self.windows]
        covered = torch.zeros_like(background[self.seen])
        paste(covered, torch.ones_like(self.windows, dtype=covered.dtype), self.layer, self.windows, self.real)
        self.around = background[self.seen].where(covered == 0, 0)

    def take(self, rows: Tensor) -> Operator:
        return _OperatorOnTiles(self.tiles, self.whole, self.background, self.experiments[rows], self.own[rows])

    def __call__(self, states: Tensor, time: float) -> Tensor:
        backend, whole, parts = self.tiles.backend, self.whole.take(self.seen), []
        for own in states.reshape(len(states), -1, states.shape[-1]).split(
            max(1, VALUES_AT_ONCE // self.around.numel()), dim=1
        ):
            canvas = self.around[:, None].repeat(1, own.shape[1], 1)
            backend.run(paste, canvas, own, self.layer, self.windows, self.real)
            predicted = whole.on_scratch(canvas, time)
            parts.append(backend.run(cut, predicted, self.layer, self.sensors))
        # Padding stands for a sensor of another tile, to which no derivative may flow.
        predicted = (parts[0] if len(parts) == 1 else torch.cat(parts, dim=1)).where(self.real_sensors[:, None], 0)
        return predicted.reshape(*states.shape[:-1], self.size)


class _PointwiseOnTiles(Operator):
    pointwise = has_jacobian = True

    def __init__(self, whole: BoundPointwise | BoundMoving, places: Tensor) -> None:
        self.whole, self.places, self.size = whole, places, places.shape[1]

    def take(self, rows: Tensor) -> Operator:
        return _PointwiseOnTiles(self.whole, self.places[rows])

    def __call__(self, states: Tensor, time: float) -> Tensor:
        return self.whole.formula(states.gather(-1, against(self.places, states).expand(*states.shape[:-1], -1)))

    def slopes(self, states: Tensor) -> Tensor:
        return self.whole.derivative(states.gather(-1, self.places))
