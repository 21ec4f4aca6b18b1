"""Where the state variables are, for localization."""

import copy
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchdarn.errors import InputError
from torchdarn.numerics.inputs import Array, as_tensor, setting
from torchdarn.numerics.padding import padded_rows
from torchdarn.numerics.spaces import FlatSpace, SphericalSpace


def _points(coordinates: Array, name: str) -> np.ndarray:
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

    def __init__(self, coordinates: Array, period: float | Sequence[float | None] | None = None) -> None:
        self.points = _points(coordinates, "coordinates")
        dimensions = self.points.shape[1]
        periods = np.ravel(np.array(period, dtype=object)).tolist() * (1 if np.ndim(np.array(period)) else dimensions)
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
        return Sphere(latitudes, longitudes, radius)

    def with_globals(self, count: int) -> "Geometry":
        augmented = copy.copy(self)
        augmented.points = np.vstack([self.points, np.full((count, self.points.shape[1]), np.nan)])
        return augmented

    def as_points(self, coordinates: Array, name: str, count: int) -> np.ndarray:
        points = _points(coordinates, name)
        if points.shape != (count, self.points.shape[1]):
            raise InputError(f"{name} must have shape [{count}, {self.points.shape[1]}], got {list(points.shape)}")
        return points

    def separation(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        """The distance between matching points."""
        return space_of(self).separation(one, other)

    def distances(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        """The distance between all pairs, with any leading axes."""
        return self.separation(one[..., :, None, :], other[..., None, :, :])

    def neighbours(self, centres: np.ndarray, points: np.ndarray, radius: float) -> tuple[np.ndarray, np.ndarray]:
        """For each centre, the indices of the points within the radius and their distances, padded with infinity."""
        space, count = space_of(self), len(points)
        (tree, placed), (own_tree, own) = space.tree(points), space.tree(centres)
        pairs = own_tree.sparse_distance_matrix(tree, space.chord(radius), output_type="ndarray")
        # Each pair as one number, which sorts by the centre and puts the global points after the others.
        everywhere, is_global = np.flatnonzero(np.isnan(points).any(-1)), np.isnan(centres).any(-1)
        keys = [2 * count * own[pairs["i"]] + placed[pairs["j"]], 2 * count * own[:, None] + count + everywhere]
        keys += [2 * count * centre + np.arange(count) for centre in np.flatnonzero(is_global)]
        owners, near = np.divmod(np.sort(np.concatenate(keys, axis=None)), 2 * count)
        indices, real = padded_rows(near % count, np.bincount(owners, minlength=len(centres)))
        return indices, np.where(real, self.separation(centres[:, None], points.take(indices, 0)), np.inf)

    def reach(self, count: int) -> float:
        """The typical distance within which a variable finds `count` others; infinite if there are fewer."""
        return space_of(self).reach(count)


class GuessedRing(Geometry):
    """The ring that stands in when no geometry is given."""


class Sphere(Geometry):
    def __init__(self, latitudes: Array, longitudes: Array, radius: float) -> None:
        columns = _points(latitudes, "latitudes"), _points(longitudes, "longitudes")
        if not columns[0].shape == columns[1].shape == (len(columns[0]), 1) or (np.abs(columns[0]) > 90).any():
            raise InputError(
                "latitudes and longitudes must have one number for each variable, the first from -90 to 90"
            )
        super().__init__(np.hstack(columns), [None, 360])
        self.radius = float(setting(radius, "radius"))


def space_of(geometry: Geometry) -> FlatSpace:
    if isinstance(geometry, Sphere):
        return SphericalSpace(geometry.points, geometry.periods, geometry.radius)
    return FlatSpace(geometry.points, geometry.periods)


def gaspari_cohn(ratio: Tensor) -> Tensor:
    """The taper of Gaspari and Cohn (1999, eq. 4.10) at distance / half-width: 1 at 0, and 0 from 2 on."""
    near, far = ratio.clamp(max=1), ratio.clamp(1, 2)
    inner = 1 + near**2 * (-5 / 3 + near * (5 / 8 + near * (1 / 2 - near / 4)))
    outer = (2 - far) ** 4 * (far**2 + 2 * far - 1 / 2) / (12 * far)
    return torch.where(ratio <= 1, inner, outer)


def check_size(geometry: Geometry, size: int) -> None:
    if len(geometry.points) != size:
        raise InputError(f"geometry has {len(geometry.points)} points for {size} state variables")
