"""What an xarray coordinate stands for, by chapters 4 and 5 of the CF conventions, or else by its usual name."""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from torchdarn.errors import InputError

if TYPE_CHECKING:
    import xarray

LATITUDE = "latitude"
LONGITUDE = "longitude"
ROTATED_LATITUDE = "grid_latitude"
ROTATED_LONGITUDE = "grid_longitude"
X = "x"
Y = "y"
VERTICAL = "vertical"
TIME = "time"
HORIZONTAL = (LATITUDE, LONGITUDE, ROTATED_LATITUDE, ROTATED_LONGITUDE, X, Y)
LINKS = ("coordinates", "grid_mapping")  # the attributes of a field that name other variables

_STANDARD_NAMES = {
    LATITUDE: "latitude",
    LONGITUDE: "longitude",
    ROTATED_LATITUDE: "grid_latitude",
    ROTATED_LONGITUDE: "grid_longitude",
    X: "projection_x_(angular_)?coordinate",
    Y: "projection_y_(angular_)?coordinate",
    VERTICAL: r"depth|altitude|height(_above_\w+)?|(air|sea_water)_pressure|model_level_number"
    r"|(atmosphere|ocean)_\w+_coordinate\w*",
    TIME: "time|forecast_period|forecast_reference_time",
}
_UNITS = {LATITUDE: "degrees?[_ ]?n(orth)?", LONGITUDE: "degrees?[_ ]?e(ast)?", TIME: r"\w+ since .*"}
_AXES = {"x": X, "y": Y, "z": VERTICAL, "t": TIME}
_NAMES = {
    LATITUDE: "(nav_)?lat(itude)?s?",
    LONGITUDE: "(nav_)?(lon|lng|long|longitude)s?",
    ROTATED_LATITUDE: "rlat|grid_latitude",
    ROTATED_LONGITUDE: "rlon|grid_longitude",
    VERTICAL: r"z|depth\w*|height|altitude|elevation|[pz]?lev(el)?s?|pres(sure)?(_level)?",
    TIME: "time(_counter)?",
}
_DEGREES = r"(arc_|angular_)?deg(ree)?s?([_ ]?(n|e|north|east))?|°[ne]?"
_RADIANS = "rad(ian)?s?"
_AIR_PRESSURES = ("pa", "hpa", "kpa", "mb", "mbar", "millibar", "millibars")
_LENGTHS = {"m": "m|met(er|re)s?", "km": "km|kilomet(er|re)s?", "cm": "cm|centimet(er|re)s?"}


def _attribute(coordinate: xarray.DataArray, key: str) -> str:
    return str(coordinate.attrs.get(key, "")).strip().lower()


def _first_match(patterns: Mapping[str, str], text: str) -> str | None:
    return next((key for key, pattern in patterns.items() if re.fullmatch(pattern, text)), None)


def link(variable: xarray.DataArray, key: str) -> str:
    """An attribute that names other variables. When xarray opens a file, it may move these to the encoding."""
    return str(variable.attrs.get(key) or variable.encoding.get(key) or "")


def unit_of(coordinate: xarray.DataArray) -> str:
    """Its unit, with the usual lengths in one spelling. It is empty if none is stated."""
    return _first_match(_LENGTHS, _attribute(coordinate, "units")) or str(coordinate.attrs.get("units", "")).strip()


def is_numeric(coordinate: xarray.DataArray) -> bool:
    return coordinate.dtype.kind in "iuf"


def is_in_radians(coordinate: xarray.DataArray) -> bool:
    return re.fullmatch(_RADIANS, _attribute(coordinate, "units")) is not None


def _is_angle(coordinate: xarray.DataArray) -> bool:
    return is_in_radians(coordinate) or re.fullmatch(_DEGREES, _attribute(coordinate, "units")) is not None


def role_of_name(name: Hashable) -> str | None:
    """What a bare name stands for, such as a column's "Lat" or "lat (deg)"."""
    return _first_match(_NAMES, re.split(r"\s*[(\[]", str(name).strip().lower())[0])


def _role_by_name(coordinate: xarray.DataArray) -> str | None:
    name = str(coordinate.name).lower()
    role = role_of_name(name)
    if role in HORIZONTAL and unit_of(coordinate) in _LENGTHS:
        return None
    if role is None and _is_angle(coordinate):  # such as clat or lon_rho
        return _first_match({LATITUDE: ".*lat.*", LONGITUDE: ".*lon.*"}, name)
    return role


def role_of(coordinate: xarray.DataArray) -> str | None:
    """One of this module's constants, or None. Attributes count before the name."""
    if coordinate.dtype.kind in "Mm":
        return TIME
    stated = _first_match(_STANDARD_NAMES, _attribute(coordinate, "standard_name"))
    stated = stated or _first_match(_UNITS, _attribute(coordinate, "units"))
    if stated is not None:
        return stated
    if _attribute(coordinate, "positive") in ("up", "down"):
        return VERTICAL
    return _role_by_name(coordinate) or _AXES.get(_attribute(coordinate, "axis"))


def as_degrees(coordinate: xarray.DataArray) -> xarray.DataArray:
    """With its values converted if they are in radians. Its attributes stay as they were."""
    if not is_in_radians(coordinate):
        return coordinate
    return coordinate.copy(data=np.degrees(coordinate.values.astype(np.float64)))


def check_angle(coordinate: xarray.DataArray) -> xarray.DataArray:
    """A latitude or a longitude, in degrees. Without a unit it is taken to be in degrees already."""
    if unit_of(coordinate) and not _is_angle(coordinate):
        raise InputError(
            f"{coordinate.name} has the unit {unit_of(coordinate)!r}, which is no angle; "
            "set its attribute units to degrees or radians"
        )
    return as_degrees(coordinate)


def is_depth(coordinate: xarray.DataArray) -> bool:
    """Whether it counts down from a surface at 0."""
    if _attribute(coordinate, "units") in _AIR_PRESSURES:
        return False
    names = f"{coordinate.name} {_attribute(coordinate, 'standard_name')}".lower()
    return "depth" in names or (_attribute(coordinate, "positive") == "down" and unit_of(coordinate) in _LENGTHS)


def surface_level(coordinate: xarray.DataArray) -> float:
    """The value of a vertical coordinate that is nearest to the Earth's surface."""
    values = coordinate.values.ravel().astype(np.float64)
    if _attribute(coordinate, "units") in _AIR_PRESSURES:
        return float(np.nanmax(values))
    return float(values[np.nanargmin(np.abs(values))])


def stacked_dimensions(field: xarray.DataArray) -> dict[Any, Any]:
    """For each dimension that was made by `stack`, the names of its parts."""
    indexes = {name: field.indexes[name] for name in field.dims if name in field.indexes}
    return {name: list(index.names) for name, index in indexes.items() if index.nlevels > 1}


def is_grid_mapping(variable: xarray.DataArray) -> bool:
    return variable.ndim == 0 and not {"grid_mapping_name", "crs_wkt"}.isdisjoint(variable.attrs)


def grid_mappings(field: xarray.DataArray) -> list[Hashable]:
    """The coordinates that describe the field's map projection.

    Arithmetic drops the attribute that names them, so a lone one counts without it.
    """
    present = [name for name, coordinate in field.coords.items() if is_grid_mapping(coordinate)]
    named = link(field, "grid_mapping").replace(":", " ").split()
    if named:
        return [name for name in present if name in named]
    return present if len(present) == 1 else []


def rotated_pole(field: xarray.DataArray) -> Mapping[Any, Any] | None:
    """The attributes of the field's grid mapping, if they give a rotated pole."""
    for name in grid_mappings(field):
        if {"grid_north_pole_latitude", "grid_north_pole_longitude"} <= field[name].attrs.keys():
            return field[name].attrs
    return None


def to_rotated(latitudes: np.ndarray, longitudes: np.ndarray, pole: Mapping[Any, Any]) -> tuple[np.ndarray, np.ndarray]:
    """True latitudes and longitudes as those of a grid with a rotated pole, all in degrees."""
    pole_latitude = np.radians(float(pole["grid_north_pole_latitude"]))
    north = np.radians(latitudes)
    east = np.radians(longitudes - float(pole["grid_north_pole_longitude"]))
    towards_pole = np.sin(pole_latitude) * np.sin(north) + np.cos(pole_latitude) * np.cos(north) * np.cos(east)
    towards_origin = np.cos(pole_latitude) * np.sin(north) - np.sin(pole_latitude) * np.cos(north) * np.cos(east)
    sideways = -np.cos(north) * np.sin(east)
    turned = np.degrees(np.arctan2(sideways, towards_origin)) + float(pole.get("north_pole_grid_longitude", 0))
    return np.degrees(np.arcsin(towards_pole.clip(-1, 1))), turned


def with_coordinates_set(data: xarray.Dataset, leading: list[Hashable]) -> xarray.Dataset:
    """The data variables that say where the others are become coordinates, unless they have a `leading` dimension."""
    listed = {name for variable in data.data_vars.values() for name in link(variable, "coordinates").split()}
    names = [
        name
        for name, variable in data.data_vars.items()
        if set(leading).isdisjoint(variable.dims)
        and (name in listed or is_grid_mapping(variable) or (variable.ndim and role_of(variable) in HORIZONTAL))
    ]
    return data.set_coords(names)
