"""A large domain as a batch of small overlapping ones.

Each tile owns a core of variables, and sees the sensors and variables within the taper's reach of it. Tiles become
rows of the batch, so cost grows in step with the state, and each tile has a guard of its own.
"""

import copy
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchdarn.numerics.geometry import Geometry, pad_lists
from torchdarn.observations.observed import Observed
from torchdarn.observations.operators import BoundPointwise, Operator
from torchdarn.observations.sensors import BoundMoving
from torchdarn.updates.localization import Layout

SMALLEST_TILED = 128
CORE = 32


def cut_into_cores(points: np.ndarray, indices: np.ndarray) -> list[np.ndarray]:
    """Cut along the longest side, again and again, into pieces of about `CORE` points."""
    pieces = -(-len(indices) // CORE)
    if pieces == 1:
        return [indices]
    own = points[indices]
    ordered = indices[np.argsort(own[:, np.ptp(own, axis=0).argmax()], kind="stable")]
    cut = len(indices) * (pieces // 2) // pieces
    return cut_into_cores(points, ordered[:cut]) + cut_into_cores(points, ordered[cut:])


def _reached(geometry: Geometry, cores: list[np.ndarray], points: np.ndarray, radius: float) -> list[np.ndarray]:
    indices, distances = geometry.neighbours(geometry.points, points, radius)
    return [np.unique(indices[core][distances[core] < radius]) for core in cores]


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


class Tiles:
    def __init__(self, layout: Layout, radius: float) -> None:
        geometry, like = layout.geometry, layout.sample
        points, size = geometry.points, len(geometry.points)
        cores = cut_into_cores(points, np.arange(size))
        # The margin holds the variables that a sensor at the edge reads.
        windows = _reached(geometry, cores, points, radius + 1.01 * geometry.reach(4))
        variables, real_variables = pad_lists(windows)
        owner = np.empty(size, dtype=np.int64)
        for tile, (core, window) in enumerate(zip(cores, windows, strict=True)):
            owner[core] = tile * variables.shape[1] + np.searchsorted(window, core)
        arrays = (variables, real_variables, owner, _colours(windows, size))
        tensors = (torch.from_numpy(array).to(like.device) for array in arrays)
        self.variables, self.real_variables, self.owner, self.colours = tensors
        self.colour_count, self.count = int(self.colours.max()) + 1, len(cores)
        self._cores, self._radius = cores, radius
        self.place_sensors(layout)

    def place_sensors(self, layout: Layout) -> None:
        lists = pad_lists(_reached(layout.geometry, self._cores, layout.sensors, self._radius))
        self.sensors, self.real_sensors = (torch.from_numpy(array).to(layout.sample.device) for array in lists)

    def cut(self, field: Tensor, experiments: Tensor, tiles: Tensor) -> Tensor:
        """The windows [row, ..., variable] of a `field` [batch, ..., state]."""
        return field.movedim(-1, 1)[experiments[:, None], self.variables[tiles]].movedim(1, -1)

    def join(self, windows: Tensor) -> Tensor:
        """The field [batch, ..., state] made of the cores of all windows."""
        slots = windows.movedim(-1, 1).reshape(len(windows) // self.count, -1, *windows.shape[1:-1])
        return slots[:, self.owner].movedim(1, -1).contiguous()

    def spread_out(self, values: Tensor) -> Tensor:
        """[batch, tile] as a field."""
        return values[:, self.owner // self.variables.shape[1]]

    def means(self, field: Tensor) -> Tensor:
        return field[:, self.variables].mean(-1)

    @property
    def values_each(self) -> int:
        """The size of a tile's largest matrix."""
        return self.variables.shape[1] ** 2

    def observed(self, whole: Observed, background: Tensor, experiments: Tensor, tiles: Tensor) -> Observed:
        place = experiments[:, None], self.sensors[tiles]
        present = self.real_sensors[tiles] if whole.present is None else self.real_sensors[tiles] & whole.present[place]
        kind = _PointwiseOnTiles if isinstance(whole.operator, BoundPointwise | BoundMoving) else _OperatorOnTiles
        return replace(
            whole,
            operator=kind(self, whole.operator, background, experiments, tiles),
            values=whole.values[place],
            present=present,
            whitener=whole.whitener[place] * present,
            count=present.sum(-1).to(background.dtype),
            noise_trace=whole.noise_trace[experiments],
            noise_log_determinant=whole.noise_log_determinant[experiments],
        )


class _OperatorOnTiles(Operator):
    """Any local operator. All windows of one colour are pasted into the background and observed in one call."""

    def __init__(self, tiles: Tiles, whole: Operator, background: Tensor, experiments: Tensor, own: Tensor) -> None:
        self.tiles, self.whole, self.background, self.experiments, self.own = tiles, whole, background, experiments, own
        self.size, self.is_skewed = tiles.sensors.shape[1], whole.is_skewed

    def take(self, rows: Tensor) -> Operator:
        taken = copy.copy(self)
        taken.experiments, taken.own = self.experiments[rows], self.own[rows]
        return taken

    def __call__(self, states: Tensor, time: float) -> Tensor:
        tiles, size = self.tiles, self.background.shape[-1]
        flat = states.reshape(len(states), -1, states.shape[-1]).mT
        layers, layer = (self.experiments * tiles.colour_count + tiles.colours[self.own]).unique(return_inverse=True)
        # Padding goes to one extra variable, which is cut off again.
        targets = torch.where(tiles.real_variables[self.own], tiles.variables[self.own], size)
        canvas = torch.nn.functional.pad(self.background[layers // tiles.colour_count], (0, 1))
        canvas = canvas[..., None].expand(-1, -1, flat.shape[-1]).index_put((layer[:, None], targets), flat)
        predicted = self.whole.take(layers // tiles.colour_count)(canvas[:, :size].mT, time).mT[
            layer[:, None], tiles.sensors[self.own]
        ]
        return predicted.mT.reshape(*states.shape[:-1], self.size)


class _PointwiseOnTiles(_OperatorOnTiles):
    whole: BoundPointwise | BoundMoving
    pointwise = True

    def _places(self, time: float) -> Tensor:
        tiles = self.tiles
        indices = self.whole.indices_at(time) if isinstance(self.whole, BoundMoving) else self.whole.indices
        window = torch.where(tiles.real_variables[self.own], tiles.variables[self.own], self.background.shape[-1])
        return torch.searchsorted(window, indices[tiles.sensors[self.own]]).clamp(max=window.shape[1] - 1)

    def __call__(self, states: Tensor, time: float) -> Tensor:
        places = self._places(time).reshape(len(states), *[1] * (states.ndim - 2), -1)
        return self.whole.formula(states.gather(-1, places.expand(*states.shape[:-1], -1)))

    def jacobian(self, states: Tensor, time: float) -> Tensor:
        places = self._places(time)
        slopes = self.whole.derivative(states.gather(-1, places))
        return states.new_zeros(len(states), self.size, states.shape[-1]).scatter_(
            2, places[..., None], slopes[..., None]
        )
