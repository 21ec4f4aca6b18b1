"""Where the state variables are, for localization."""

import copy
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from torchdarn.errors import InputError
from torchdarn.numerics.inputs import Array, as_tensor, setting
from torchdarn.numerics.padding import padded_rows
from torchdarn.numerics.spaces import FlatSpace, LayeredSpace, SphericalSpace

if TYPE_CHECKING:
    import xarray

    from torchdarn.numerics.field_places import Places

EARTH_RADIUS = 6371.0  # km


def _points(coordinates: Array, name: str) -> np.ndarray:
    points = as_tensor(coordinates, name, allow_nan=True).detach().cpu().numpy().astype(np.float64)
    if points.ndim not in (1, 2) or points.size == 0:
        raise InputError(f"{name} must have shape [points] or [points, dimensions], got {list(points.shape)}")
    return points.reshape(len(points), -1)


def _names(given: Hashable | Sequence[Hashable] | None) -> list[Hashable]:
    if given is None:
        return []
    return list(given) if isinstance(given, list | tuple) else [given]


class Geometry:
    """The coordinates of the state variables, `[state]` or `[state, dimensions]`.

    `period` is the length after which the coordinates wrap: one number, or one for each dimension with None where
    that dimension does not. A variable with NaN coordinates is global: it is at distance 0 from everything.

    >>> ring = Geometry(range(10), period=10)
    >>> ring.distances(ring.points[:1], ring.points[9:])
    array([[1.]])
    """

    places: "Places | None" = None  # if it was read from a field
    names: Sequence[str] = ()  # of the dimensions, if its coordinates were the columns of a DataFrame

    def __init__(self, coordinates: Array, period: float | Sequence[float | None] | None = None) -> None:
        self.points = _points(coordinates, "coordinates")
        dimensions = self.points.shape[1]
        periods = np.ravel(np.array(period, dtype=object)).tolist() * (1 if np.ndim(np.array(period)) else dimensions)
        if len(periods) != dimensions or any(length is not None and not length > 0 for length in periods):
            raise InputError(f"period must be a positive number, or {dimensions} of them (or None), got {period}")
        self.periods = np.array([length or 0.0 for length in periods], dtype=np.float64)  # 0: no wrapping
        self.scales = np.ones(dimensions)  # the distance that one unit of each dimension counts as
        columns = list(getattr(coordinates, "columns", ()))
        if columns and all(isinstance(name, str) for name in columns):
            self.names = columns

    @classmethod
    def ring(cls, size: int) -> "Geometry":
        return cls(np.arange(size), period=size)

    @staticmethod
    def sphere(latitudes: Array, longitudes: Array, radius: float = EARTH_RADIUS) -> "Geometry":
        """Points in degrees, with great-circle distances in the radius' unit: by default kilometres on the Earth.

        Sensors' locations are then (latitude, longitude) too.
        """
        return Sphere(latitudes, longitudes, radius)

    @staticmethod
    def from_field(
        field: "xarray.DataArray | xarray.Dataset",
        *,
        latitude: str | Sequence[str] | None = None,
        longitude: str | Sequence[str] | None = None,
        axes: Sequence[str] | None = None,
        scales: Mapping[str, float] | None = None,
        period: Mapping[str, float] | None = None,
        radius: float = EARTH_RADIUS,
    ) -> "Geometry":
        """The places of the unmasked cells of an xarray ensemble, or of one of its members.

        With no other argument it is the geometry that a run infers. A run matches it to its ensemble by the
        coordinates, so their order and their masks may differ.

        Args:
            latitude, longitude: the names of these coordinates, or a list of them for a staggered grid.
            axes: the coordinates along which distances are flat, in place of those on a sphere.
            scales: by a coordinate's name, the distance that one unit of it counts as. With `{"depth": 0.5}` a metre
                of depth counts as half a kilometre. By default depth does not count on a sphere.
            period: by a coordinate's name, the length after which it wraps.
            radius: that of the sphere, in the unit of the distances.

        >>> import xarray
        >>> grid = {"depth": [0, 400], "lat": [50], "lon": [0]}
        >>> sea = Geometry.from_field(xarray.DataArray(1.0, grid, list(grid)), scales={"depth": 0.5})
        >>> sea.separation(sea.points[0], sea.points[1]).item()
        200.0
        """
        from torchdarn.numerics.field_places import Choices, find_places
        from torchdarn.numerics.fields import fields_of

        for name, value in (("scales", scales), ("period", period)):
            if not isinstance(value, Mapping | None):
                raise InputError(f"{name} must be a dict by the names of coordinates, got {value!r}")
        choices = Choices(
            latitude=_names(latitude),
            longitude=_names(longitude),
            axes=_names(axes),
            scales={**(scales or {})},  # type: ignore[dict-item]
            period={**(period or {})},  # type: ignore[dict-item]
            radius=float(setting(radius, "radius")),
        )
        return find_places(fields_of(field), choices).geometry()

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
        distances = self.separation(centres[:, None], points.take(indices, 0))
        if isinstance(space, LayeredSpace):
            real &= distances <= radius
        return indices, np.where(real, distances, np.inf)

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
        kind = LayeredSpace if geometry.scales[2:].any() else SphericalSpace
        return kind(geometry.points, geometry.periods, geometry.scales, geometry.radius)
    return FlatSpace(geometry.points, geometry.periods, geometry.scales)


def defining_arrays(geometry: Geometry) -> list[np.ndarray]:
    """Its points and what measures them, for a digest. Scales of 1 are left out, since older digests lack them."""
    arrays = [geometry.points, geometry.periods]
    if (geometry.scales != 1).any():
        arrays.append(geometry.scales)
    return arrays


def gaspari_cohn(ratio: Tensor) -> Tensor:
    """The taper of Gaspari and Cohn (1999, eq. 4.10) at distance / half-width: 1 at 0, and 0 from 2 on."""
    near, far = ratio.clamp(max=1), ratio.clamp(1, 2)
    inner = 1 + near**2 * (-5 / 3 + near * (5 / 8 + near * (1 / 2 - near / 4)))
    outer = (2 - far) ** 4 * (far**2 + 2 * far - 1 / 2) / (12 * far)
    return torch.where(ratio <= 1, inner, outer)


def check_size(geometry: Geometry, size: int) -> None:
    if len(geometry.points) != size:
        raise InputError(f"geometry has {len(geometry.points)} points for {size} state variables")
