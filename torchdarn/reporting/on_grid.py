"""Results on the grid of the user's fields, under their names and units, as the CF conventions ask."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from torchdarn.meanings import MEANINGS
from torchdarn.numerics import cf
from torchdarn.numerics.fields import Field, Fields
from torchdarn.reporting import netcdf

if TYPE_CHECKING:
    import netCDF4
    import xarray

# These describe how the members were stored, or name variables that the results lack.
_LEFT_OUT = (
    "bounds",
    "grid_mapping",
    "ancillary_variables",
    "cell_measures",
    "cell_methods",
    "coordinates",
    "actual_range",
    "formula_terms",
)
_USUAL = {
    cf.LATITUDE: {"standard_name": "latitude", "units": "degrees_north"},
    cf.LONGITUDE: {"standard_name": "longitude", "units": "degrees_east"},
}


def _grid_mapping(grid: xarray.DataArray) -> str:
    """The attribute, which may also be in CF's long form: "crs: x y"."""
    names = [str(name) for name in cf.grid_mappings(grid)]
    written = cf.link(grid, "grid_mapping")
    is_whole = all(word.rstrip(":") in grid.coords for word in written.split())
    return written if written and is_whole else "".join(names[:1])


def named_fields(fields: Fields, kind: str) -> Iterator[tuple[str, Field, dict[str, Any]]]:
    """Each field's name for this kind of result, such as "mean", and its attributes."""
    meaning = "true state" if kind == "truth" else MEANINGS.get(f"analysis_{kind}", MEANINGS.get(kind, kind))
    for field in (*fields.fields, *fields.parameters):
        given = field.grid.attrs
        attributes = {"long_name": f"{given.get('long_name', field.name)}: {meaning}"}
        if "units" in given:
            attributes["units"] = given["units"]
        if "standard_name" in given:
            modifier = " standard_error" if kind.endswith("spread") else ""
            attributes["standard_name"] = given["standard_name"] + modifier
        if field.grid.ndim and _grid_mapping(field.grid):
            attributes["grid_mapping"] = _grid_mapping(field.grid)
        yield f"{field.name}_{kind}" if fields.is_dataset else kind, field, attributes


def _making_way(fields: Fields, taken: Collection[Hashable]) -> Fields:
    """The fields without the names that the results have `taken`, such as time.

    A dimension of length one is dropped. A longer one, or another coordinate, gets a name such as `field_time`.
    """
    changed = []
    for field in fields.fields:
        grid = field.grid.squeeze([name for name, size in field.grid.sizes.items() if size == 1 and name in taken])
        clashes = {name: f"field_{name}" for name in (*grid.dims, *grid.coords) if name in taken}
        changed.append(replace(field, grid=grid.rename(clashes)))
    return replace(fields, fields=changed)


def _coordinates(fields: Fields) -> dict[Any, xarray.Variable]:
    """Those of all fields. One of no dimension, such as the members' date, says nothing of the results."""
    found = {}
    for field in fields.fields:
        stacked = list(cf.stacked_dimensions(field.grid))
        mappings = cf.grid_mappings(field.grid)
        for name, coordinate in field.grid.reset_index(stacked).coords.items():
            if not coordinate.ndim and name not in mappings:
                continue
            usual = _USUAL.get(cf.role_of(coordinate) or "", {})
            given = {key: value for key, value in coordinate.attrs.items() if key not in _LEFT_OUT and key[0] != "_"}
            found[name] = coordinate.variable.copy()
            found[name].attrs = {"long_name": str(name)} | usual | given
    return found


def _assign_coordinates(data: xarray.Dataset, fields: Fields) -> xarray.Dataset:
    """A stacked dimension keeps its index, so that `unstack` works."""
    data = data.assign_coords(_coordinates(fields))
    stacked = {name: parts for field in fields.fields for name, parts in cf.stacked_dimensions(field.grid).items()}
    return data.set_index(stacked) if stacked else data


def put_on_grid(data: xarray.Dataset, fields: Fields) -> xarray.Dataset:
    """Every array over `variable` becomes one for each field. A plain list only gets its coordinates."""
    if fields.is_list:
        lines = {name: line for name, line in _coordinates(fields).items() if line.ndim and name not in data.variables}
        return data.assign_coords({name: ("variable", line.values, line.attrs) for name, line in lines.items()})
    flat = {name: array for name, array in data.items() if "variable" in array.dims}
    results = {name for kind in flat for name, _, _ in named_fields(fields, str(kind))}
    data = data.drop_dims("variable")
    fields = _making_way(fields, {*data.variables, *data.dims, *results})
    data = _assign_coordinates(data, fields)
    for kind, array in flat.items():
        for name, field, attributes in named_fields(fields, str(kind)):
            data[name] = (*array.dims[:-1], *field.grid.dims), field.on_grid(array.values), attributes
    return data


def _write_coordinate(file: netCDF4.Dataset, name: str, coordinate: xarray.Variable) -> None:
    from xarray.conventions import encode_cf_variable

    if coordinate.dtype.kind in "Mm" or hasattr(coordinate.values.flat[0], "calendar"):
        coordinate.encoding = {}
        coordinate = encode_cf_variable(coordinate)
    if not coordinate.ndim:  # a grid mapping, which has only attributes
        variable = file.createVariable(name, "i4")
        variable.assignValue(0)
    elif coordinate.dtype.kind in "iuf":
        number: Any = coordinate.dtype if coordinate.dtype.kind == "f" else "f8"
        variable = file.createVariable(name, number, [*map(str, coordinate.dims)])
        variable[:] = coordinate.values
    else:
        variable = file.createVariable(name, str, [*map(str, coordinate.dims)])
        variable[:] = np.vectorize(str, otypes=[object])(coordinate.values)
    variable.setncatts(netcdf.storable(coordinate.attrs))


def make_variables(
    file: netCDF4.Dataset, fields: Fields, kinds: list[str], leading: tuple[str, ...]
) -> list[list[tuple[netCDF4.Variable, Field]]]:
    """In `analysis.nc`, for each kind of result."""
    results = {name for kind in kinds for name, _, _ in named_fields(fields, kind)}
    fields = _making_way(fields, {*file.variables, *file.dimensions, *results})
    coordinates = _coordinates(fields)
    for name, size in {name: size for field in fields.fields for name, size in field.grid.sizes.items()}.items():
        file.createDimension(str(name), size)
    for name, coordinate in coordinates.items():
        _write_coordinate(file, str(name), coordinate)
    found: list[list[tuple[netCDF4.Variable, Field]]] = [[] for _ in kinds]
    for made, kind in zip(found, kinds, strict=True):
        for name, field, attributes in named_fields(fields, kind):
            others = [
                str(key)
                for key, coordinate in coordinates.items()
                if coordinate.ndim and key in field.grid.coords and key not in field.grid.dims
            ]
            if "step" in file.variables and "step" not in leading:
                others.append("step")
            variable = netcdf.data_variable(file, name, (*leading, *map(str, field.grid.dims)))
            variable.setncatts(attributes | ({"coordinates": " ".join(others)} if others else {}))
            made.append((variable, field))
    return found
