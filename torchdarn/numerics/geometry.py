"""Where the state variables are, for localization."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdarn.errors import InputError
from torchdarn.numerics.inputs import Array, as_tensor, setting
from torchdarn.numerics.padding import padded_rows


def _points(coordinates: Any, name: str) -> np.ndarray:
    points = as_tensor(coordinates, name, allow_nan=True).detach().cpu().numpy().astype(np.float64)
    if points.ndim not in (1, 2) or points.size == 0:
        raise InputError(f"{name} must have shape [points] or [points, dimensions], got {list(points.shape)}")
    return points.reshape(len(points), -1)


class Geometry:
    """The coordinates of the state variables, `[state]` or `[state, dimensions]`.

    `period` is the length after which the coordinates wrap: one number, or one for each dimension with None where
    that dimension does not. A variable with NaN coordinates is global: it is at distance 0 from everything.

    >>> ring = Geometry(range(10), period=10)
    >>> ring.distances(ring.points[:1], ring.points[9:])
    array([[1.]])
    """

    _guessed = False  # the ring that stands in when no geometry is given

    def __init__(self, coordinates: Array, period: float | Sequence[float | None] | None = None) -> None:
        self.points = _points(coordinates, "coordinates")
        dimensions = self.points.shape[1]
        periods: list[Any] = list(period) if np.ndim(period) else [period] * dimensions  # type: ignore[arg-type]
        if len(periods) != dimensions or any(length is not None and not length > 0 for length in periods):
            raise InputError(f"period must be a positive number, or {dimensions} of them (or None), got {period}")
        self.periods = np.array([length or 0.0 for length in periods], dtype=np.float64)  # 0: no wrapping

    @classmethod
    def ring(cls, size: int) -> "Geometry":
        return cls(np.arange(size), period=size)

    @staticmethod
    def sphere(latitudes: Array, longitudes: Array, radius: float = 6371.0) -> "Geometry":
        """Points in degrees, with great-circle distances in the radius' unit: by default kilometres on the Earth.

        Sensors' locations are then (latitude, longitude) too.
        """
        return _Sphere(latitudes, longitudes, radius)

    @classmethod
    def _guess(cls, size: int) -> "Geometry":
        ring = cls.ring(size)
        ring._guessed = True
        return ring

    def with_globals(self, count: int) -> "Geometry":
        augmented = copy.copy(self)
        augmented.points = np.vstack([self.points, np.full((count, self.points.shape[1]), np.nan)])
        return augmented

    def as_points(self, coordinates: Any, name: str, count: int) -> np.ndarray:
        points = _points(coordinates, name)
        if points.shape != (count, self.points.shape[1]):
            raise InputError(f"{name} must have shape [{count}, {self.points.shape[1]}], got {list(points.shape)}")
        return points

    def separation(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        """The distance between matching points."""
        squares: Any = 0.0
        for dimension, period in enumerate(self.periods):
            gaps = np.abs(one[..., dimension] - other[..., dimension])
            squares = squares + np.square(np.minimum(gaps % period, period - gaps % period) if period else gaps)
        return np.nan_to_num(np.sqrt(squares))

    def distances(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        """The distance between all pairs, with any leading axes."""
        return self.separation(one[..., :, None, :], other[..., None, :, :])

    def _squared_chords(self, points: np.ndarray) -> np.ndarray:
        """Between all pairs, with each coordinate that wraps bent into a circle. 0 for a global point."""
        gaps, lengths = points[..., :, None, :] - points[..., None, :, :], np.where(self.periods > 0, self.periods, 1)
        chords = np.where(self.periods > 0, lengths / np.pi * np.sin(np.pi * gaps / lengths), gaps)
        return np.nan_to_num(np.square(chords).sum(-1))

    def _shapes(self, windows: np.ndarray) -> np.ndarray:
        """The same for two windows [window, point, dimension] only if the distances within them are."""
        return windows - windows[:, :1]

    def _on_chords(self) -> np.ndarray:
        """The points in a space whose distances are those chords."""
        wraps = self.periods > 0
        radii = self.periods[wraps] / (2 * np.pi)
        angles = self.points[:, wraps] / radii
        return np.hstack([self.points[:, ~wraps], radii * np.cos(angles), radii * np.sin(angles)])

    def _places(self) -> np.ndarray:
        return np.unique(self.points[~np.isnan(self.points).any(-1)], axis=0)

    def _extent(self) -> float:
        """About the largest distance between two variables."""
        places = self._places()
        sides = np.ptp(places, axis=0) if len(places) else np.zeros_like(self.periods)
        return float(np.linalg.norm(np.where(self.periods > 0, np.minimum(sides, self.periods / 2), sides)))

    def _spacing(self) -> float:
        """The typical distance from one place to the next. Several variables may share a place."""
        distinct = copy.copy(self)
        distinct.points = self._places()
        return distinct.reach(1)

    def _embedded(self, points: np.ndarray) -> np.ndarray:
        """In the space of `_tree`."""
        return np.nan_to_num(points)

    def _chord(self, distance: float) -> float:
        """A distance as `_tree` measures it."""
        return distance

    def _tree(self, points: np.ndarray) -> tuple[Any, np.ndarray]:
        from scipy.spatial import cKDTree

        placed = np.flatnonzero(~np.isnan(points).any(-1))
        lengths = np.where(self.periods > 0, self.periods, np.inf)
        inside = np.where(self.periods > 0, points[placed] % lengths % lengths, points[placed])
        return cKDTree(inside, boxsize=self.periods if self.periods.any() else None), placed

    def neighbours(self, centres: np.ndarray, points: np.ndarray, radius: float) -> tuple[np.ndarray, np.ndarray]:
        """For each centre, the indices of the points within the radius and their distances, padded with infinity."""
        (tree, placed), (own_tree, own), count = self._tree(points), self._tree(centres), len(points)
        pairs = own_tree.sparse_distance_matrix(tree, self._chord(radius), output_type="ndarray")
        # Each pair as one number, which sorts by the centre and puts the global points after the others.
        everywhere, is_global = np.flatnonzero(np.isnan(points).any(-1)), np.isnan(centres).any(-1)
        keys = [2 * count * own[pairs["i"]] + placed[pairs["j"]], 2 * count * own[:, None] + count + everywhere]
        keys += [2 * count * centre + np.arange(count) for centre in np.flatnonzero(is_global)]
        owners, near = np.divmod(np.sort(np.concatenate(keys, axis=None)), 2 * count)
        indices, real = padded_rows(near % count, np.bincount(owners, minlength=len(centres)))
        return indices, np.where(real, self.separation(centres[:, None], points.take(indices, 0)), np.inf)

    def _pairs_within(self, centres: np.ndarray, tree: Any, radius: float) -> tuple[np.ndarray, np.ndarray]:
        """The centres and the points of a `_tree` that are less than the radius apart, in no order. None is global."""
        pairs = self._tree(centres)[0].sparse_distance_matrix(tree[0], self._chord(radius), output_type="ndarray")
        nearer = pairs["v"] < self._chord(radius)
        return pairs["i"][nearer], tree[1][pairs["j"][nearer]]

    def reach(self, count: int) -> float:
        """The typical distance within which a variable finds `count` others; infinite if there are fewer."""
        tree, placed = self._tree(self.points)
        if count >= len(placed):
            return np.inf
        sample = tree.data[:: max(1, len(placed) // 256)]
        return float(np.median(tree.query(sample, k=[count + 1])[0])) or np.inf


class _Sphere(Geometry):
    def __init__(self, latitudes: Array, longitudes: Array, radius: float) -> None:
        columns = _points(latitudes, "latitudes"), _points(longitudes, "longitudes")
        if not columns[0].shape == columns[1].shape == (len(columns[0]), 1) or (np.abs(columns[0]) > 90).any():
            raise InputError(
                "latitudes and longitudes must have one number for each variable, the first from -90 to 90"
            )
        super().__init__(np.hstack(columns), [None, 360])
        self.radius = float(setting(radius, "radius"))

    def _unit_vectors(self, points: np.ndarray) -> np.ndarray:
        north, east = np.radians(points[..., 0]), np.radians(points[..., 1])
        return np.stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)], axis=-1)

    def _embedded(self, points: np.ndarray) -> np.ndarray:
        return self.radius * np.nan_to_num(self._unit_vectors(points))

    def _chord(self, distance: float) -> float:
        return distance if distance >= np.pi * self.radius else 2 * self.radius * np.sin(distance / (2 * self.radius))

    def _arc(self, chords: Any) -> Any:
        return 2 * self.radius * np.arcsin(np.minimum(chords / (2 * self.radius), 1))

    def _chords(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        return self.radius * np.nan_to_num(np.linalg.norm(self._unit_vectors(one) - self._unit_vectors(other), axis=-1))

    def separation(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        return self._arc(self._chords(one, other))

    def _squared_chords(self, points: np.ndarray) -> np.ndarray:
        return np.square(self._chords(points[..., :, None, :], points[..., None, :, :]))

    def _shapes(self, windows: np.ndarray) -> np.ndarray:
        return windows - windows[:, :1] * [0, 1]

    def _on_chords(self) -> np.ndarray:
        return self._embedded(self.points)

    def _extent(self) -> float:
        places = self._places()
        return float(self._arc(np.linalg.norm(np.ptp(self._embedded(places), axis=0)))) if len(places) else 0.0

    def _tree(self, points: np.ndarray) -> tuple[Any, np.ndarray]:
        from scipy.spatial import cKDTree

        placed = np.flatnonzero(~np.isnan(points).any(-1))
        return cKDTree(self._embedded(points[placed])), placed

    def reach(self, count: int) -> float:
        chord = super().reach(count)
        return float(self._arc(chord)) if np.isfinite(chord) else chord


def gaspari_cohn(ratio: Tensor) -> Tensor:
    """The taper of Gaspari and Cohn (1999, eq. 4.10) at distance / half-width: 1 at 0, and 0 from 2 on."""
    near, far = ratio.clamp(max=1), ratio.clamp(1, 2)
    inner = 1 + near**2 * (-5 / 3 + near * (5 / 8 + near * (1 / 2 - near / 4)))
    outer = (2 - far) ** 4 * (far**2 + 2 * far - 1 / 2) / (12 * far)
    return torch.where(ratio <= 1, inner, outer)
