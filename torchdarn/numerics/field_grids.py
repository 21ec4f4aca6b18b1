"""The grids that an interpolation reads: that of an xarray field, or the one that a geometry's points lie on."""

from dataclasses import replace

import numpy as np

from torchdarn.errors import InputError
from torchdarn.numerics import cf
from torchdarn.numerics.field_places import Axis, Choices, Places, find_places
from torchdarn.numerics.fields import Field, Fields
from torchdarn.numerics.geometry import Geometry, Sphere
from torchdarn.numerics.stencils import Grid, Line, Sheet, rectangular_grid


def grid_of_points(points: np.ndarray, places: np.ndarray, geometry: Geometry) -> Grid:
    """The `points` are some of the geometry's, and have these `places` in the state."""
    lines = [Line(np.empty(0), at, f"dimension {at}", period) for at, period in enumerate(geometry.periods)]
    grid = rectangular_grid(points, places, lines)
    if grid is None:
        raise InputError(
            f"the {len(points)} points do not fill a grid once, even with some cells masked; choose one field's "
            "variables. For a curved grid, give the ensemble as an xarray field, and Interpolation no geometry"
        )
    return grid


def _line_of(axis: Axis, column: int, field: Field) -> Line:
    coordinate = axis.coordinates[field.name]
    return Line(np.empty(0), column, str(coordinate.name), axis.period or 0.0, cf.is_depth(coordinate))


def _curved_grid(places: Places, field: Field, columns: list[int]) -> Grid | None:
    """None unless two coordinates span the same two dimensions, and any other follows a dimension of its own."""
    grid = field.grid.copy(data=field.state_places())
    grid = grid.squeeze([dimension for dimension, size in grid.sizes.items() if size == 1], drop=True)
    coordinates = {column: places.axes[column].coordinates[field.name].variable.squeeze() for column in columns}
    curved = [column for column, coordinate in coordinates.items() if coordinate.ndim == 2]
    horizontal = coordinates[curved[0]].dims if curved else ()
    pair = [column for column, coordinate in coordinates.items() if set(coordinate.dims) <= set(horizontal)]
    others = [column for column in columns if column not in pair]
    dimensions = [*horizontal, *(dimension for column in others for dimension in coordinates[column].dims)]
    if len(pair) != 2 or len(dimensions) != len(columns) or set(dimensions) != set(grid.dims):
        return None
    cells = grid.transpose(*dimensions).values
    sizes = {dimension: grid.sizes[dimension] for dimension in horizontal}
    points = np.stack([coordinates[column].set_dims(sizes).values for column in pair], -1).astype(np.float64)
    is_used = cells.reshape(*sizes.values(), -1).max(-1) >= 0
    parts: list[Line | Sheet] = [Sheet(points, is_used, pair, places.on_sphere)]
    for dimension, column in enumerate(others, start=2):
        values = coordinates[column].values.astype(np.float64)
        cells = cells.take(values.argsort(), dimension)
        parts.append(replace(_line_of(places.axes[column], column, field), values=np.sort(values)))
    return Grid(cells, parts)


def grid_of_field(places: Places, field: Field) -> Grid:
    """A field that lacks an axis, as a surface lacks depth, is the same all along it."""
    columns = [column for column, axis in enumerate(places.axes) if field.name in axis.coordinates]
    if not columns:
        raise InputError(f"Interpolation cannot read {field.name}, which has no numeric coordinates; give it some")
    points = places.points_of(field)[:, columns]
    known = ~np.isnan(points).any(-1)
    lines = [_line_of(places.axes[column], column, field) for column in columns]
    cells = field.state_places().ravel()
    grid = rectangular_grid(points[known], cells[known], lines, complete=True)
    grid = grid or _curved_grid(places, field, columns) or rectangular_grid(points[known], cells[known], lines)
    if grid is None:
        titles = ", ".join(line.title for line in lines)
        for axis in places.left_out:
            if field.name in axis.coordinates:
                raise InputError(f"{field.name} has levels, so each of the locations needs {titles}, {axis.names[0]}")
        raise InputError(
            f"Interpolation cannot read {field.name}: its cells, over {', '.join(map(str, field.grid.dims))}, do not "
            f"lie once each on a grid of {titles}. Split a dimension of labels into fields with .to_dataset(dim=...), "
            "or write an operator of your own, as a mesh or levels that follow the terrain need"
        )
    return grid


def _inferred_places(fields: Fields) -> Places | None:
    try:
        return find_places(fields, Choices())
    except InputError:  # the geometry that was made by hand then stands alone
        return None


def _distinct(values: np.ndarray) -> set[float]:
    return set(np.unique(values[np.isfinite(values)].astype(np.float32)).tolist())


def _is_on_the_same_sphere(geometry: Geometry, places: Places, field: Field) -> bool:
    """Whether the field has only latitude and longitude, and the geometry has the values of its unmasked cells."""
    if not (isinstance(geometry, Sphere) and places.on_sphere and places.is_placed(field)):
        return False
    if any(field.name in axis.coordinates for axis in places.axes[2:]):
        return False
    points = places.points_of(field)[field.cells]
    return all(_distinct(points[:, column]) <= _distinct(geometry.points[:, column]) for column in range(2))


def is_in_another_order(geometry: Geometry, fields: Fields) -> bool:
    """Whether a sphere that was made by hand has the places of the fields' cells, but not in their order."""
    places = _inferred_places(fields) if isinstance(geometry, Sphere) else None
    if places is None or not places.on_sphere or len(geometry.points) != fields.size:
        return False
    given = np.nan_to_num(geometry.points).astype(np.float32)
    wanted = np.nan_to_num(places.geometry().points[:, :2]).astype(np.float32)
    return np.array_equal(np.sort(given, axis=0), np.sort(wanted, axis=0)) and not np.array_equal(given, wanted)


def _check_order(points: np.ndarray, coordinates: np.ndarray, field: Field) -> None:
    """Where the `points` of a geometry have the values of the field's `coordinates`, they must have their order."""
    for column in points.T:
        alike = [other for other in coordinates.T if _distinct(other) == _distinct(column)]
        if alike and not any(np.array_equal(other.astype(np.float32), column.astype(np.float32)) for other in alike):
            raise InputError(
                f"Interpolation's geometry has the coordinates of {field.name} in another order than its cells; "
                "leave the geometry out, to read the field's own grid"
            )


def grid_by_hand(geometry: Geometry, fields: Fields, field: Field) -> Grid:
    """The grid of a field, from a geometry that was made by hand for its cells, with or without the masked ones."""
    places = _inferred_places(fields)
    if places is not None and _is_on_the_same_sphere(geometry, places, field):
        return grid_of_field(places, field)
    placed = np.flatnonzero(~np.isnan(geometry.points).any(-1))
    count = len(geometry.points)
    if count == field.grid.size:
        cells = np.arange(count)
    elif count == len(field.cells):
        cells = field.cells
    elif count in (fields.size, fields.size + len(fields.parameters)):
        return grid_of_points(geometry.points[placed], placed, geometry)
    elif field.grid.ndim > 1 and count == field.grid.size // field.grid.shape[0]:  # its first level
        cells = np.arange(count)
    else:
        raise InputError(
            f"Interpolation's geometry has {count} points, and {field.name} has {field.grid.size} cells, of which "
            f"{len(field.cells)} are unmasked; leave the geometry out, to read the field's own grid"
        )
    if places is not None:
        _check_order(geometry.points[placed], places.points_of(field)[cells[placed]], field)
    return grid_of_points(geometry.points[placed], field.state_places().ravel()[cells[placed]], geometry)
