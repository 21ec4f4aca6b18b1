"""Where the cells of xarray fields are: the coordinates that count in distances, and their description in words."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from torchdarn.errors import InputError
from torchdarn.numerics import cf, inputs
from torchdarn.numerics.geometry import EARTH_RADIUS, Geometry, Sphere

if TYPE_CHECKING:
    import xarray

    from torchdarn.numerics.fields import Field, Fields

_FROM_FIELD = "geometry=td.Geometry.from_field(ensemble"


@dataclass(frozen=True)
class Choices:
    """The arguments of `Geometry.from_field`. Whatever is empty is inferred."""

    latitude: Sequence[Hashable] = ()
    longitude: Sequence[Hashable] = ()
    axes: Sequence[Hashable] = ()
    scales: Mapping[Hashable, float] = field(default_factory=dict)
    period: Mapping[Hashable, float] = field(default_factory=dict)
    radius: float = EARTH_RADIUS


@dataclass(frozen=True, eq=False)
class Axis:
    """One column of the geometry's points."""

    coordinates: dict[Hashable, xarray.DataArray]  # by the name of each field that has the axis
    role: str | None
    scale: float = 1.0
    period: float | None = None
    elsewhere: float = math.nan  # where a field lies that lacks the axis

    @property
    def first(self) -> xarray.DataArray:
        return next(iter(self.coordinates.values()))

    @property
    def names(self) -> list[str]:
        """There are several on a staggered grid."""
        return list(dict.fromkeys(str(coordinate.name) for coordinate in self.coordinates.values()))

    @property
    def title(self) -> str:
        return "/".join(self.names)


@dataclass(frozen=True)
class Places:
    """The axes of a geometry that was read from fields. On a sphere the first two are latitude and longitude."""

    fields: Fields
    choices: Choices
    axes: list[Axis]
    on_sphere: bool
    left_out: Sequence[Axis] = ()  # those that do not count, and that the sensors' locations lack

    @property
    def is_rotated(self) -> bool:
        return self.on_sphere and self.axes[0].role == cf.ROTATED_LATITUDE

    def is_placed(self, one: Field) -> bool:
        deciding = self.axes[:1] if self.on_sphere else self.axes
        return any(one.name in axis.coordinates for axis in deciding)

    def points_of(self, one: Field) -> np.ndarray:
        """[cell, axis] for every cell of the field's grid, the masked ones too. NaN if the field has no place."""
        if not self.axes:
            return np.zeros((one.grid.size, 1))
        points = np.full((one.grid.size, len(self.axes)), np.nan)
        if self.is_placed(one):
            for column, axis in enumerate(self.axes):
                coordinate = axis.coordinates.get(one.name)
                points[:, column] = axis.elsewhere if coordinate is None else one.spread_over_grid(coordinate)
        return points

    def geometry(self) -> Geometry:
        points = np.concatenate([self.points_of(one)[one.cells] for one in self.fields.fields])
        periods = [axis.period for axis in self.axes] or None
        if self.on_sphere:
            geometry: Geometry = Sphere(points[:, 0], points[:, 1], self.choices.radius)
            geometry.points = points
            geometry.periods = np.array([axis.period or 0.0 for axis in self.axes])
        else:
            geometry = Geometry(points, periods)
        geometry.scales = np.array([axis.scale for axis in self.axes] or [1.0])
        geometry.places = self
        return geometry

    def without(self, unused: Sequence[Axis]) -> Places:
        kept = [axis for axis in self.axes if axis not in unused]
        return replace(self, axes=kept, left_out=[*self.left_out, *unused])

    def describe(self) -> list[str]:
        """Clauses that say how distances are measured."""
        if not self.axes:
            return ["no numeric coordinates, so all cells are in one place"]
        clauses = [self._describe_sphere() if self.on_sphere else self._describe_plane()]
        for axis in [*self.axes[2 if self.on_sphere else 0 :], *self.left_out]:
            if axis.scale == 0:
                clauses.append(f"{axis.title} does not count")
                continue
            if axis.scale != 1 or self.on_sphere:
                unit = " km" if self.on_sphere and self.choices.radius == EARTH_RADIUS else ""
                clauses.append(f"1 {cf.unit_of(axis.first) or 'unit'} of {axis.title} counts as {axis.scale:g}{unit}")
            for one in self.fields.fields:
                if self.is_placed(one) and one.name not in axis.coordinates:
                    clauses.append(f"{one.name} lies at {axis.title}={axis.elsewhere:g}")
        everywhere = [str(one.name) for one in self.fields.fields if not self.is_placed(one)]
        if everywhere:
            clauses.append(f"no place for {', '.join(everywhere)}, which every sensor reaches")
        return clauses

    def _describe_sphere(self) -> str:
        north, east = self.axes[:2]
        unit = "km" if self.choices.radius == EARTH_RADIUS else f"the unit of the radius {self.choices.radius:g}"
        angles = "radians" if cf.is_in_radians(north.first) else "degrees"
        if not cf.unit_of(north.first):
            angles = "taken as degrees"
        if self.is_rotated:
            angles += " about a rotated pole, as unlabelled locations must be"
        return f"distances in {unit} on the sphere, from {north.title} and {east.title} ({angles})"

    def _describe_plane(self) -> str:
        parts = []
        for axis in self.axes:
            is_counted = all(one.name not in one.coords for one in axis.coordinates.values())
            unit = "cells" if is_counted else cf.unit_of(axis.first) or "its own unit"
            wrapping = f", wrapping after {axis.period:g}" if axis.period else ""
            parts.append(f"{axis.title} (in {unit}{wrapping})")
        return f"flat distances along {', '.join(parts)}"

    def doubts(self) -> list[str]:
        """Sentences on what may well be wrong with a geometry that nobody chose."""
        found = []
        for axis in [*self.axes, *self.left_out]:
            if axis.scale == 0:
                found.append(
                    f"all levels of {axis.title} are one place, so a reading reaches the furthest as it does the "
                    f"nearest. Pass {_FROM_FIELD}, scales={{{axis.names[0]!r}: ...}}) with the kilometres that one "
                    "unit of it counts as, or with 0 if that is meant"
                )
        units = {cf.unit_of(axis.first) for axis in self.axes} - {"", "1"}
        has_levels = len(self.axes) > 1 and any(axis.role == cf.VERTICAL for axis in self.axes)
        if not self.on_sphere and (len(units) > 1 or has_levels):
            found.append(
                f"one unit counts the same along each of {', '.join(axis.title for axis in self.axes)}. "
                f"Pass {_FROM_FIELD}, scales={{...}}) with the distance that a unit of each counts as"
            )
        for one in self.fields.fields:
            unknown = np.isnan(self.points_of(one)[one.cells]).any(-1).sum() if self.is_placed(one) else 0
            if unknown:
                found.append(
                    f"{unknown} cells of {one.name} have NaN coordinates, so every sensor reaches them; mask them"
                )
        return found


def _numeric_coordinates(grid: xarray.DataArray) -> list[xarray.DataArray]:
    """A dimension that has no coordinate gets its count from 0."""
    coordinates = (grid[name] for name in dict.fromkeys([*grid.dims, *grid.coords]))
    return [one for one in coordinates if one.ndim and cf.is_numeric(one)]


def _the_same(candidates: list[xarray.DataArray]) -> bool:
    return all(one.variable.broadcast_equals(candidates[0].variable) for one in candidates)


def _find_angle(grid: xarray.DataArray, role: str, chosen: Sequence[Hashable]) -> xarray.DataArray | None:
    """The field's latitude or longitude. Two that differ are refused, unless CF says which one counts."""
    coordinates = _numeric_coordinates(grid)
    candidates = [one for one in coordinates if one.name in chosen]
    candidates = candidates or [one for one in coordinates if one.name in grid.coords and cf.role_of(one) == role]
    listed = cf.link(grid, "coordinates").split()
    candidates = [one for one in candidates if one.name in listed] or candidates
    # The axes of a curved grid are only nominal, when it has a value for each cell too.
    candidates = [one for one in candidates if one.ndim > 1] or candidates
    if not _the_same(candidates):
        argument = "latitude" if role in (cf.LATITUDE, cf.ROTATED_LATITUDE) else "longitude"
        raise InputError(
            f"the {argument} of {grid.name} could be {' or '.join(str(one.name) for one in candidates)}; say which "
            f"with {_FROM_FIELD}, latitude=..., longitude=...), or drop the others"
        )
    return candidates[0] if candidates else None


def _angle_axes(fields: Fields, choices: Choices, roles: tuple[str, str]) -> list[Axis]:
    """Latitude and longitude, or nothing if no field has both."""
    north = Axis({}, roles[0])
    east = Axis({}, roles[1], period=360.0)
    for one in fields.fields:
        latitude = _find_angle(one.grid, roles[0], choices.latitude)
        longitude = _find_angle(one.grid, roles[1], choices.longitude)
        if latitude is None or longitude is None:
            continue
        north.coordinates[one.name] = cf.check_angle(latitude)
        east.coordinates[one.name] = cf.check_angle(longitude)
        if (np.abs(one.spread_over_grid(north.coordinates[one.name])[one.cells]) > 90.0001).any():
            raise InputError(
                f"{latitude.name} is taken as the latitude of {one.name}, but goes beyond 90 degrees; correct it, or "
                f"pass {_FROM_FIELD}, axes=[...]) for flat distances"
            )
        if np.nanmax(np.abs(north.coordinates[one.name].values)) > 90:  # by rounding, or only where it is masked
            north.coordinates[one.name] = latitude.copy(data=north.coordinates[one.name].values.clip(-90, 90))
    return [north, east] if north.coordinates else []


def _gather(by_field: Mapping[Hashable, list[xarray.DataArray]]) -> list[Axis]:
    """The fields' coordinates as axes. Those of a staggered grid share an axis, since they have the same role."""
    axes: dict[Hashable, Axis] = {}
    for name, coordinates in by_field.items():
        roles = [cf.role_of(one) for one in coordinates]
        for coordinate, role in zip(coordinates, roles, strict=True):
            key = ("role", role) if role is not None and roles.count(role) == 1 else coordinate.name
            axes.setdefault(key, Axis({}, role)).coordinates[name] = coordinate
    return list(axes.values())


def _has_repeats(one: Field, coordinates: list[xarray.DataArray]) -> bool:
    places = np.column_stack([coordinate.values for coordinate in coordinates])
    return len(np.unique(places, axis=0)) < one.grid.sizes[coordinates[0].dims[0]]


def _levels_of(one: Field, angles: list[xarray.DataArray], choices: Choices) -> list[xarray.DataArray]:
    """The coordinates, such as depth, that tell apart the cells at one latitude and longitude."""
    coordinates = [other for other in _numeric_coordinates(one.grid) if cf.role_of(other) != cf.TIME]
    levels = [other for other in coordinates if other.name in choices.scales]
    horizontal = {dimension for angle in angles for dimension in angle.dims}
    for dimension, size in one.grid.sizes.items():
        if size == 1 or any(dimension in level.dims for level in levels):
            continue
        along = [other for other in coordinates if other.dims == (dimension,)]
        vertical = [other for other in along if cf.role_of(other) == cf.VERTICAL]
        if dimension not in horizontal:
            with_units = [other for other in vertical if cf.unit_of(other) not in ("", "1")]
            levels += (with_units or vertical or [other for other in along if other.name == dimension])[:1]
        elif vertical and len(horizontal) == 1 and _has_repeats(one, angles):  # depth was stacked with the others
            levels.append(vertical[0])
    return levels


def _spherical_axes(fields: Fields, choices: Choices) -> list[Axis]:
    angles = _angle_axes(fields, choices, (cf.LATITUDE, cf.LONGITUDE))
    angles = angles or _angle_axes(fields, choices, (cf.ROTATED_LATITUDE, cf.ROTATED_LONGITUDE))
    if not angles:
        return []
    levels = {
        one.name: _levels_of(one, [axis.coordinates[one.name] for axis in angles], choices)
        for one in fields.fields
        if one.name in angles[0].coordinates
    }
    return angles + [replace(axis, scale=0.0, elsewhere=cf.surface_level(axis.first)) for axis in _gather(levels)]


def _flat_coordinates(one: Field) -> list[xarray.DataArray]:
    """Those of its dimensions, but a stacked dimension gives its parts, and x and y stand in for a count of cells."""
    grid = one.grid
    numeric = _numeric_coordinates(grid)
    projected = [other for other in numeric if cf.role_of(other) in (cf.X, cf.Y) or other.name in ("x", "y")]
    found: dict[Hashable, xarray.DataArray] = {}
    for dimension, size in grid.sizes.items():
        names = grid.indexes[dimension].names if dimension in grid.indexes else []
        along = [other for other in numeric if other.name == dimension or other.name in names]
        stand_ins = [other for other in projected if dimension in other.dims and other.name in grid.coords]
        if len(names) < 2 and not any(other.name == dimension for other in stand_ins):
            along = stand_ins or along
        for other in along:
            is_a_date = " since " in cf.unit_of(other)
            if cf.role_of(other) != cf.TIME or (size > 1 and not is_a_date):
                found[other.name] = other
    return list(found.values())


def _flat_axes(fields: Fields, choices: Choices) -> list[Axis]:
    if choices.axes:
        axes = []
        for name in choices.axes:
            having = {one.name: one.grid[name] for one in fields.fields if name in one.coordinate_names}
            axes.append(Axis(having, cf.role_of(next(iter(having.values())))))
    else:
        axes = _gather({one.name: _flat_coordinates(one) for one in fields.fields})
    return [replace(axis, elsewhere=float(axis.first.values.flat[0])) for axis in axes]


def _check_names(fields: Fields, choices: Choices) -> None:
    known = dict.fromkeys(one.name for each in fields.fields for one in _numeric_coordinates(each.grid))
    for argument in ("latitude", "longitude", "axes", "scales", "period"):
        for name in getattr(choices, argument):
            if name not in known:
                raise InputError(
                    f"{argument} names {name!r}, and the field's numeric coordinates are {list(known)}. "
                    "A data variable becomes one with .set_coords"
                )
    if choices.axes and (choices.latitude or choices.longitude):
        raise InputError("axes gives flat distances, and latitude and longitude those on a sphere; leave one out")


def _with_settings(axes: list[Axis], choices: Choices) -> list[Axis]:
    """The axes with the scales and periods that were chosen for them."""
    axes = list(axes)
    for argument, attribute in (("scales", "scale"), ("period", "period")):
        for name, value in getattr(choices, argument).items():
            column = next((at for at, axis in enumerate(axes) if str(name) in axis.names), None)
            if column is None:
                raise InputError(
                    f"{argument} names {name!r}, and can only be set for {[axis.title for axis in axes]}; "
                    "axes=[...] chooses the coordinates of flat distances"
                )
            number = inputs.setting(value, f"{argument}[{name!r}]", low_allowed=argument == "scales")
            axes[column] = replace(axes[column], **{attribute: float(number)})  # type: ignore[arg-type]
    return axes


def find_places(fields: Fields, choices: Choices) -> Places:
    """On a sphere if there are latitudes and longitudes, and else flat, along the numeric coordinates."""
    _check_names(fields, choices)
    spherical = [] if choices.axes else _spherical_axes(fields, choices)
    if spherical:
        for name in {*map(str, choices.scales), *map(str, choices.period)} & {*spherical[0].names, *spherical[1].names}:
            raise InputError(f"{name} is an angle on the sphere, with no scale or period; for those pass axes=[...]")
        return Places(fields, choices, spherical[:2] + _with_settings(spherical[2:], choices), on_sphere=True)
    if choices.latitude or choices.longitude:
        raise InputError("the field needs both a latitude and a longitude; name each of them")
    return Places(fields, choices, _with_settings(_flat_axes(fields, choices), choices), on_sphere=False)


def _values_of(axis: Axis) -> np.ndarray:
    values = np.concatenate([coordinate.values.ravel() for coordinate in axis.coordinates.values()])
    return np.unique(values[np.isfinite(values)].astype(np.float32))


def carry_over(source: Places, fields: Fields) -> Places:
    """The same choices for a run's own fields, whose mask, order and parameters may differ from the source's."""
    if source.fields is fields:
        return source
    found = find_places(fields, source.choices)
    axes = []
    for wanted in source.axes:
        axis = next((axis for axis in found.axes if set(axis.names) & set(wanted.names)), None)
        if axis is None and wanted.scale == 0:
            continue
        shared = 0 if axis is None else len(np.intersect1d(_values_of(axis), _values_of(wanted)))
        if axis is None or shared < min(len(_values_of(axis)), len(_values_of(wanted))):
            raise InputError(
                f"the geometry was made from a field whose coordinate {wanted.title} is not the ensemble's; "
                "give the ensemble that coordinate, and make the geometry from the ensemble"
            )
        axes.append(axis)
    return replace(found, axes=axes + [axis for axis in found.axes if axis not in axes])
