"""The cells of a grid that surround each sensor, and their weights in a linear interpolation."""

import itertools
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from torchdarn.errors import InputError
from torchdarn.numerics.grid_matching import rounding_of
from torchdarn.numerics.spaces import unit_vectors

if TYPE_CHECKING:
    from scipy.spatial import cKDTree

_HOLE = 2.5  # a gap in a wrapping axis that is so many times wider than any other is outside the grid
_LEAST_WEIGHT = 1e-4  # of a sensor's unmasked cells; less comes only from the rounding of coordinates
_SPARSEST = 1000  # cells of a grid for each one that is unmasked
_LEAST_WITH_SEAMS = 8  # cells along each dimension; in a smaller grid all edges are near each other
_POLAR = 80.0  # the latitude past which longitudes change too fast to be interpolated in
_CANDIDATES = (4, 32, 512)  # so many of the nearest cells of a curved grid are tried for a sensor, in turn


class Corner(NamedTuple):
    """One of the cells round each sensor."""

    indices: tuple[np.ndarray, ...]  # along one or two dimensions of the grid, each [sensor]
    weight: np.ndarray


class Sensors(NamedTuple):
    points: np.ndarray  # [sensor, dimension]
    numbers: np.ndarray  # by which the user knows them

    def describe(self, row: int) -> str:
        place = ", ".join(f"{coordinate:g}" for coordinate in self.points[row])
        return f"locations has sensor {self.numbers[row]} at ({place})"


@dataclass(frozen=True)
class Line:
    """A dimension of a grid along which one coordinate rises."""

    values: np.ndarray
    column: int  # of the sensors' points
    title: str
    period: float = 0.0
    is_depth: bool = False

    def _closed(self) -> np.ndarray:
        """The values, and the first again after a period if the line goes all the way round."""
        gap = self.values[0] + self.period - self.values[-1]
        widest = np.diff(self.values).max() if len(self.values) > 1 else self.period
        if self.period and 0 < gap <= 1.01 * widest:
            return np.append(self.values, self.values[0] + self.period)
        return self.values

    def _hole(self, values: np.ndarray) -> int | None:
        """The index before the outside, if that lies among the values, as for a grid from 350 degrees to 10."""
        gaps = np.diff(values)
        if not self.period or len(gaps) < 2 or values[-1] - values[0] < self.period * (1 - 1e-6):
            return None
        *_, second, widest = np.sort(gaps)
        return int(gaps.argmax()) if widest > _HOLE * second else None

    def corners(self, sensors: Sensors) -> list[Corner]:
        values = self._closed()
        places = sensors.points[:, self.column]
        slack = rounding_of(values)
        if self.period:
            places = values[0] - slack + (places - values[0] + slack) % self.period
        first = values[0]
        last = values[-1]
        if self.is_depth and len(values) > 1 and 0 < first <= values[1] - first:
            first = 0.0  # the top level is the middle of a layer that reaches the surface
        outside = (places < first - slack) | (places > last + slack)
        if (hole := self._hole(values)) is not None:
            last, first = values[hole : hole + 2]
            outside = (places > last + slack) & (places < first - slack)
        if outside.any():
            row = outside.argmax()
            raise InputError(
                f"locations has sensor {sensors.numbers[row]} at {sensors.points[row, self.column]:g} in {self.title}, "
                f"outside the grid's {first:g} to {last:g}; check the order of its coordinates, or leave it out"
            )
        position = np.interp(places, values, np.arange(len(values)))
        below = np.floor(position).astype(np.int64)
        count = len(self.values)
        return [Corner((below % count,), 1 - (position - below)), Corner(((below + 1) % count,), position - below)]


def _cross(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return one[..., 0] * other[..., 1] - one[..., 1] * other[..., 0]


def _shares(corners: np.ndarray) -> np.ndarray:
    """[..., 2]: where the bilinear map of four `corners` [..., 4, 2] is zero, by Newton's method; else NaN."""
    origin, right, up, opposite = np.moveaxis(corners, -2, 0)
    twist = opposite - right - up + origin
    shares = np.full(origin.shape, 0.5)
    with np.errstate(all="ignore"):  # a cell may have no area
        for _ in range(12):
            by_down = up - origin + twist * shares[..., 1:]
            by_across = right - origin + twist * shares[..., :1]
            miss = origin + (right - origin) * shares[..., 1:] + by_down * shares[..., :1]
            step = np.stack([_cross(miss, by_across), _cross(by_down, miss)], -1)
            step = step / _cross(by_down, by_across)[..., None]
            shares = shares - step
        return np.where((np.abs(step) < 1e-6).all(-1, keepdims=True), shares, np.nan)


@dataclass(frozen=True)
class Sheet:
    """Two dimensions of a curved grid, along both of which both its coordinates change."""

    points: np.ndarray  # [row, column, 2]
    is_used: np.ndarray  # [row, column]: whether a cell there is unmasked at any level
    columns: list[int]  # of the sensors' points
    on_sphere: bool

    def _embed(self, points: np.ndarray) -> np.ndarray:
        return unit_vectors(points) if self.on_sphere else points

    def _faces(self, edge: np.ndarray, inner: np.ndarray, other: np.ndarray) -> bool:
        """Whether an edge of the grid is mostly as near to the `other` cells as to the `inner` ones beside it."""
        places = self._embed(self.points.reshape(-1, 2))
        gaps = np.linalg.norm(places[edge] - places[other], axis=-1)
        spacings = np.linalg.norm(places[edge] - places[inner], axis=-1)
        return bool(np.mean(gaps <= 1.5 * spacings) > 0.5)

    def _strips(self) -> list[np.ndarray]:
        """The grid's flat indices, and two lines of them for each seam.

        A global grid has a seam where it closes, and a tripolar one also where its last line folds onto itself.
        """
        flat = np.arange(self.is_used.size).reshape(self.is_used.shape)
        strips = [flat]
        for lines in (flat, flat.T, flat[::-1], flat.T[::-1]):
            for other in (lines[0], lines[-1, ::-1]):
                if min(lines.shape) >= _LEAST_WITH_SEAMS and self._faces(lines[-1], lines[-2], other):
                    strips.append(np.stack([lines[-1], other]))
        return strips

    def _quadrilaterals(self) -> np.ndarray:
        """[cell, 4]: the flat indices of the corners of each, unless all are masked or one has no coordinates."""
        corners = [np.stack([one[:-1, :-1], one[:-1, 1:], one[1:, :-1], one[1:, 1:]], -1) for one in self._strips()]
        found = np.concatenate([strip.reshape(-1, 4) for strip in corners])
        is_known = np.isfinite(self.points).all(-1).ravel()
        return found[self.is_used.ravel()[found].any(-1) & is_known[found].all(-1)]

    def _offsets(self, corners: np.ndarray, places: np.ndarray) -> np.ndarray:
        """The `corners` [sensor, candidate, 4, 2] in a plane whose origin is each sensor."""
        offsets = corners - places[:, None, None]
        if not self.on_sphere:
            return offsets
        offsets[..., 1] = (offsets[..., 1] + 180) % 360 - 180
        offsets[np.ptp(offsets[..., 1], axis=-1) > 180] = np.nan  # the cell is on the other side of the globe
        is_polar = np.abs(places[:, 0]) > _POLAR
        north = unit_vectors(places[is_polar] + [90, 0])
        east = unit_vectors(places[is_polar] * [0, 1] + [0, 90])
        vectors = unit_vectors(corners[is_polar])
        is_near = np.einsum("sckx,sx->sck", vectors, unit_vectors(places[is_polar]))[..., None] > 0
        offsets[is_polar] = np.where(is_near, np.einsum("sckx,sdx->sckd", vectors, np.stack([north, east], 1)), np.nan)
        return offsets

    @cached_property
    def _search(self) -> tuple[np.ndarray, "cKDTree"]:
        """The quadrilaterals, and a tree of their centres."""
        from scipy.spatial import cKDTree

        cells = self._quadrilaterals()
        return cells, cKDTree(self._embed(self.points.reshape(-1, 2))[cells].mean(1))

    def corners(self, sensors: Sensors) -> list[Corner]:
        cells, tree = self._search
        places = sensors.points[:, self.columns]
        chosen = np.zeros((len(places), 4), dtype=np.int64)
        shares = np.zeros((len(places), 2))
        open_rows = np.arange(len(places))
        for count in _CANDIDATES if len(cells) else ():
            ranks = list(range(1, min(count, len(cells)) + 1))
            rows = open_rows[: 2**20 // count] if count > _CANDIDATES[0] else open_rows
            near = cells[tree.query(self._embed(places[rows]), k=ranks)[1]]
            found = _shares(self._offsets(self.points.reshape(-1, 2)[near], places[rows]))
            inside = (np.abs(found - 0.5) <= 0.501).all(-1)
            best = np.arange(len(rows)), np.where(inside, np.abs(found - 0.5).max(-1), np.inf).argmin(-1)
            chosen[rows] = near[best]
            shares[rows] = found[best].clip(0, 1)
            open_rows = np.setdiff1d(open_rows, rows[inside.any(-1)])
        if len(open_rows):
            raise InputError(
                f"{sensors.describe(open_rows[0])}, outside the grid or where it is masked; "
                "check the order of its coordinates, or leave it out"
            )
        down, across = shares.T
        weights = [(1 - down) * (1 - across), (1 - down) * across, down * (1 - across), down * across]
        indices = [np.unravel_index(corner, self.is_used.shape) for corner in chosen.T]
        return [Corner(index, weight) for index, weight in zip(indices, weights, strict=True)]


@dataclass(frozen=True)
class Grid:
    places: np.ndarray  # of each cell in the state, or -1 where it is masked
    parts: list[Line | Sheet]  # in the order of the dimensions of `places`

    def stencil(self, sensors: Sensors) -> tuple[np.ndarray, np.ndarray]:
        """The places in the state that each sensor reads, and their weights, both [sensor, corner].

        Masked cells are left out, and the others share their weight. A sensor with NaN coordinates reads any cell.
        """
        is_there = ~np.isnan(sensors.points).any(-1)
        present = Sensors(sensors.points[is_there], sensors.numbers[is_there])
        corners = list(itertools.product(*(part.corners(present) for part in self.parts)))
        places = np.stack([self.places[sum((side.indices for side in sides), ())] for sides in corners], -1)
        weights = np.stack([np.prod([side.weight for side in sides], axis=0) for sides in corners], -1)
        is_masked = places < 0
        weights = np.where(is_masked, 0, weights)
        totals = np.where(is_masked.any(-1), weights.sum(-1), 1)
        if (totals < _LEAST_WEIGHT).any():
            raise InputError(
                f"{present.describe(int(totals.argmin()))}, where the field is masked, as on land or under the sea "
                "floor; move it to an unmasked cell, or leave it out"
            )
        all_places = np.full((len(is_there), len(corners)), self.places.max())
        all_places[is_there] = np.where(is_masked, places.max(-1, keepdims=True), places)
        all_weights = np.full(all_places.shape, 1 / len(corners))
        all_weights[is_there] = weights / totals[:, None]
        return all_places, all_weights


def _has_neighbours(is_filled: np.ndarray) -> bool:
    """Whether the cells mostly lie side by side in every dimension, which scattered points do not."""
    for dimension in range(is_filled.ndim):
        lines = np.moveaxis(is_filled, dimension, 0)
        if len(lines) > 1 and (lines[1:] & lines[:-1]).sum() < is_filled.sum() / 4:
            return False
    return True


def rectangular_grid(points: np.ndarray, places: np.ndarray, lines: list[Line], complete: bool = False) -> Grid | None:
    """The grid that the points lie on, in any order, or None. Unless it must be `complete`, it may have gaps.

    The `lines` say what each column of the points is, and get their values here. `places` are those in the state.
    """
    found = [np.unique(column, return_inverse=True) for column in points.T]
    shape = [len(values) for values, _ in found]
    if math.prod(shape) > len(points) * (1 if complete else _SPARSEST):
        return None
    index = tuple(inverse for _, inverse in found)
    is_filled = np.zeros(shape, dtype=bool)
    is_filled[index] = True
    if is_filled.sum() < len(points) or not _has_neighbours(is_filled):
        return None
    on_grid = np.full(shape, -1)
    on_grid[index] = places
    return Grid(on_grid, [replace(line, values=values) for line, (values, _) in zip(lines, found, strict=True)])
