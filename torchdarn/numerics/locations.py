"""Sensors' locations that have labels, put in the order of a geometry's dimensions."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from torchdarn.errors import InputError
from torchdarn.numerics import cf
from torchdarn.numerics.field_places import Places
from torchdarn.numerics.geometry import Geometry, Sphere
from torchdarn.numerics.inputs import as_tensor

_DIMENSION = "dimension of the geometry"  # a name that no user gives an axis


class Dimension(NamedTuple):
    """One of a geometry's."""

    names: list[str]
    role: str | None


def with_names(points: np.ndarray | None, names: Sequence[str] | str | None) -> Any:
    """A file's locations [time, sensor, dimension], labelled by its columns if those tell which dimension is which."""
    if points is None or names is None or isinstance(names, str):
        return points
    if sum(cf.role_of_name(name) in cf.HORIZONTAL or name in (cf.X, cf.Y) for name in names) < 2:
        return points
    import xarray

    return xarray.DataArray(points, {"coordinate": list(names)}, ["row", "sensor", "coordinate"])


def _dimensions_of_places(places: Places) -> list[Dimension]:
    return [Dimension(axis.names, axis.role) for axis in places.axes]


def _dimensions_of(geometry: Geometry) -> list[Dimension]:
    """It is empty if they have no names."""
    if geometry.places is not None:
        return _dimensions_of_places(geometry.places)
    if isinstance(geometry, Sphere):
        return [Dimension([cf.LATITUDE], cf.LATITUDE), Dimension([cf.LONGITUDE], cf.LONGITUDE)]
    return [Dimension([name], cf.role_of_name(name)) for name in geometry.names]


def _is_text(labels: Sequence[object]) -> bool:
    return len(labels) > 0 and all(isinstance(label, str) for label in labels)


def _means(dimension: Dimension, column: Any) -> bool:
    """Whether the column is the dimension under another name. A height never stands for a depth."""
    return dimension.role in cf.HORIZONTAL and cf.role_of(column) == dimension.role


def _named_columns(locations: Any, dimensions: list[Dimension]) -> dict[Hashable, Any] | None:
    """Each coordinate of labelled locations as a DataArray, by its name. None if they have no such names."""
    if not (isinstance(locations, dict) or hasattr(locations, "coords") or hasattr(locations, "columns")):
        return None
    import xarray

    if isinstance(locations, dict):
        arrays = {name: np.atleast_1d(one) if np.isscalar(one) else one for name, one in locations.items()}
        return {name: xarray.DataArray(one).rename(name) for name, one in arrays.items()}
    if hasattr(locations, "data_vars"):
        return {name: locations[name] for name in locations.variables}
    if hasattr(locations, "columns"):
        if not _is_text(list(locations.columns)):
            return None
        index = {"row": np.asarray(locations.index)}
        return {name: xarray.DataArray(np.asarray(column), index, name=name) for name, column in locations.items()}
    labelled = [name for name in locations.dims if name in locations.indexes and _is_text(locations.indexes[name])]
    wanted = {name.lower() for dimension in dimensions for name in dimension.names}
    for name in labelled:
        if any(label.lower() in wanted or cf.role_of_name(label) in cf.HORIZONTAL for label in locations.indexes[name]):
            break
    else:
        name = locations.dims[-1] if locations.ndim > 1 else None
    if name not in labelled:
        return None
    return {label: locations.sel({name: label}, drop=True).rename(label) for label in locations.indexes[name]}


def _find_column(columns: dict[Hashable, Any], dimension: Dimension) -> Any:
    names = {name.lower() for name in dimension.names}
    found = [column for name, column in columns.items() if str(name).lower() in names]
    found = found or [column for column in columns.values() if _means(dimension, column)]
    if not found and any("depth" in name for name in names):
        found = [column for name, column in columns.items() if str(name).lower().startswith("depth")]
    if len(found) > 1:
        raise InputError(
            f"locations could have {dimension.names[0]} as {' or '.join(str(one.name) for one in found)}; keep one"
        )
    return found[0] if found else None


def _on_rotated_grid(columns: dict[Hashable, Any], geometry: Geometry) -> dict[Hashable, Any]:
    """The columns, with the grid's own angles added if they have only the true ones."""
    places = geometry.places
    if places is None or not places.is_rotated or _find_column(columns, _dimensions_of(geometry)[0]) is not None:
        return columns
    latitude, longitude = (_find_column(columns, Dimension([role], role)) for role in (cf.LATITUDE, cf.LONGITUDE))
    if latitude is None or longitude is None:
        return columns
    pole = cf.rotated_pole(next(one for one in places.fields.fields if places.is_placed(one)).grid)
    if pole is None:
        raise InputError(
            "locations are true latitudes and longitudes, and the field is on a rotated grid whose pole is not known; "
            "open its file with decode_coords='all', which keeps the grid_mapping"
        )
    import xarray

    latitude, longitude = xarray.broadcast(cf.as_degrees(latitude), cf.as_degrees(longitude))
    angles = cf.to_rotated(latitude.values, longitude.values, pole)
    return columns | {
        axis.names[0]: xarray.DataArray(values, latitude.coords, latitude.dims)
        for axis, values in zip(places.axes, angles, strict=False)
    }


def for_locations(places: Places, locations: Any) -> Places:
    """The places without the axes that do not count in distances, such as depth, unless the locations have them."""
    unused = [axis for axis in places.axes if axis.scale == 0]
    if locations is None or not unused:
        return places.without(unused)
    columns = _named_columns(locations, _dimensions_of_places(places))
    if columns is not None:
        lacking = [axis for axis in unused if _find_column(columns, Dimension(axis.names, axis.role)) is None]
        return places.without(lacking)
    shape = as_tensor(locations, "locations", allow_nan=True).shape
    has_all = len(shape) > 1 and shape[-1] == len(places.axes)
    return places if has_all else places.without(unused)


def _in_the_unit(column: Any, geometry: Geometry, place: int) -> Any:
    """Angles go to degrees. Any other unit that is stated must be the grid's."""
    if isinstance(geometry, Sphere) and place < 2:
        return cf.as_degrees(column)
    wanted = "" if geometry.places is None else cf.unit_of(geometry.places.axes[place].first)
    if wanted and cf.unit_of(column) not in ("", wanted):
        raise InputError(f"locations has {column.name} in {cf.unit_of(column)}, and the grid in {wanted}; convert it")
    return column


def in_geometrys_order(locations: Any, geometry: Geometry) -> Any:
    """Locations whose coordinates have names, as a DataArray with the geometry's dimensions last. Others stay."""
    dimensions = _dimensions_of(geometry)
    columns = _named_columns(locations, dimensions)
    if columns is None:
        return locations
    import xarray

    columns = _on_rotated_grid(columns, geometry)
    found = [_find_column(columns, dimension) for dimension in dimensions]
    is_an_array = hasattr(locations, "shape")
    if is_an_array and all(column is None for column in found) and len(dimensions) < 2:
        return locations  # there is nothing to match, or the columns are sensors that move along a line
    if not dimensions:
        raise InputError("the geometry's dimensions have no names; give locations as an array in their order")
    for dimension, column in zip(dimensions, found, strict=True):
        if column is None:
            raise InputError(
                f"locations has {', '.join(map(str, columns))}, and lacks {dimension.names[0]}; name its coordinates "
                f"{', '.join(one.names[0] for one in dimensions)}"
            )
    found = [_in_the_unit(column, geometry, place).reset_coords(drop=True) for place, column in enumerate(found)]
    try:
        found = list(xarray.broadcast(*xarray.align(*found, join="exact")))
    except ValueError:
        raise InputError("the coordinates in locations must be for the same sensors and times, in one order") from None
    joined = found[0] if found[0].ndim else found[0].expand_dims("sensor")
    values = np.stack([column.values.reshape(joined.shape) for column in found], -1)
    return xarray.DataArray(values, joined.coords, [*joined.dims, _DIMENSION])
