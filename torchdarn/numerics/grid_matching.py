"""A labelled array put on a field's grid by its coordinates, whatever the order of its axes and along them."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np

from torchdarn.errors import InputError
from torchdarn.numerics import cf

if TYPE_CHECKING:
    import xarray

_ANGLES = (cf.LATITUDE, cf.LONGITUDE, cf.ROTATED_LATITUDE, cf.ROTATED_LONGITUDE)
_LONGITUDES = (cf.LONGITUDE, cf.ROTATED_LONGITUDE)


def rounding_of(values: np.ndarray) -> float:
    """How far coordinates may be from these and still be the same, since files often hold them in float32."""
    distinct = np.unique(values[np.isfinite(values)]).astype(np.float64)
    return float(min(1e-6 * np.abs(distinct).max(initial=0), 0.01 * np.diff(distinct).min(initial=np.inf)))


def _numbers(coordinate: xarray.DataArray) -> np.ndarray:
    return cf.as_degrees(coordinate).values.astype(np.float64)


def _gaps(given: np.ndarray, wanted: np.ndarray, role: str | None) -> np.ndarray:
    gaps = given - wanted
    return np.abs((gaps + 180) % 360 - 180 if role in _LONGITUDES else gaps)


def _positions_of_numbers(given: xarray.DataArray, wanted: xarray.DataArray) -> np.ndarray:
    """Where each wanted value is among the given ones, or -1."""
    role = cf.role_of(wanted)
    have = _numbers(given)
    need = _numbers(wanted)
    tolerance = max(rounding_of(need), rounding_of(have))
    if role in _LONGITUDES and not np.isin(need, have).all():
        have = have % 360
        need = need % 360
    order = have.argsort()
    above = np.searchsorted(have[order], need)
    candidates = order[np.stack([above, above - 1]) % len(order)]
    gaps = _gaps(have[candidates], need, role)
    nearest = np.take_along_axis(candidates, gaps.argmin(0)[None], 0)[0]
    return np.where(gaps.min(0) <= tolerance, nearest, -1)


def _positions(value: xarray.DataArray, grid: xarray.DataArray, dimension: Hashable, name: str) -> np.ndarray:
    given = value.indexes[dimension]
    wanted = grid.indexes[dimension]
    if given.equals(wanted):
        return np.arange(len(wanted))
    if not given.is_unique:
        raise InputError(f"{name} has {dimension}={given[given.duplicated()][0]} twice; keep one of them")
    if cf.is_numeric(value[dimension]) and cf.is_numeric(grid[dimension]):
        positions = _positions_of_numbers(value[dimension], grid[dimension])
    elif given.nlevels > 1 and set(given.names) == set(wanted.names):
        positions = given.reorder_levels(wanted.names).get_indexer(wanted)
    else:
        positions = given.get_indexer(wanted)
    if (positions < 0).any():
        raise InputError(
            f"{name} is not on the grid of {grid.name}: it lacks {dimension}={wanted[(positions < 0).argmax()]}. "
            "Put it on that grid first, for example with .interp_like(ensemble)"
        )
    return positions


def _with_the_grids_dimensions(value: xarray.DataArray, grid: xarray.DataArray) -> xarray.DataArray:
    """`latitude` becomes `lat` if the grid calls it so, and dimensions that the grid has stacked are stacked."""
    stacked = cf.stacked_dimensions(grid)
    for dimension in grid.dims:
        if dimension in value.dims:
            continue
        role = cf.role_of(grid[dimension])
        alike = [other for other in value.dims if other not in grid.dims and cf.role_of(value[other]) == role]
        if dimension in stacked and set(stacked[dimension]) <= set(value.dims):
            value = value.stack({dimension: stacked[dimension]})
        elif role in _ANGLES and len(alike) == 1:
            value = value.rename({alike[0]: dimension})
    return value


def _check_other_coordinates(value: xarray.DataArray, grid: xarray.DataArray, name: str) -> None:
    """Coordinates that are no index, such as the latitudes of a curved grid, cannot be looked up and must agree."""
    for key, wanted in grid.coords.items():
        if key in grid.indexes or key not in value.coords or set(value[key].dims) != set(wanted.dims):
            continue
        is_matched = set(wanted.dims) <= grid.indexes.keys() & value.indexes.keys()
        if not wanted.ndim or cf.role_of(wanted) == cf.TIME or (is_matched and cf.role_of(wanted) not in cf.HORIZONTAL):
            continue
        given = value[key].transpose(*wanted.dims)
        if cf.is_numeric(given) and cf.is_numeric(wanted):
            tolerance = 1e-6 * np.nanmax(np.abs(_numbers(wanted)))
            differs = _gaps(_numbers(given), _numbers(wanted), cf.role_of(wanted)) > tolerance
        else:
            differs = given.values != wanted.values
        if differs.any():
            raise InputError(
                f"{name} is not on the grid of {grid.name}: its coordinate {key} has other values, or another order. "
                f"Give it the ensemble's order along {', '.join(map(str, wanted.dims))}"
            )


def match_to_grid(value: xarray.DataArray, grid: xarray.DataArray, name: str) -> xarray.DataArray:
    """The value at the grid's coordinates. It may cover more than the grid, and may lack some of its dimensions."""
    value = _with_the_grids_dimensions(value, grid)
    for dimension, size in grid.sizes.items():
        if dimension not in value.dims:
            continue
        if dimension in value.indexes and dimension in grid.indexes:
            value = value.isel({dimension: _positions(value, grid, dimension, name)})
        elif value.sizes[dimension] != size:
            raise InputError(
                f"{name} is not on the grid of {grid.name}: it has {value.sizes[dimension]} entries along {dimension}, "
                f"not {size}. Give both a coordinate there, or the same length"
            )
    _check_other_coordinates(value, grid, name)
    return value
