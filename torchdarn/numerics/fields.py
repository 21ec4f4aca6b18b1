"""An xarray ensemble of fields, and the flat state that holds their unmasked cells."""

from __future__ import annotations

import warnings
from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchdarn.errors import InputError
from torchdarn.numerics import cf
from torchdarn.numerics.correlated import Correlated, with_variances_taken
from torchdarn.numerics.field_places import Choices, find_places
from torchdarn.numerics.geometry import Geometry
from torchdarn.numerics.grid_matching import match_to_grid
from torchdarn.numerics.member_axes import MEMBERS as MEMBERS
from torchdarn.numerics.member_axes import leading_dimensions, named_experiments, named_members

if TYPE_CHECKING:
    import xarray

_LONE_NAME = "state"
_CELL = "cell of the state"  # a dimension that no user's array has


def has_members(value: Any) -> bool:
    """Whether it is an xarray object that could be an ensemble. `read_fields` finds its members, or refuses it."""
    return hasattr(value, "coords") and (hasattr(value, "data_vars") or value.ndim > 1)


@dataclass(frozen=True)
class Field:
    # True at the cells that are in the state. It has the user's name, coordinates and attributes.
    grid: xarray.DataArray
    first: int  # its place in the state

    @property
    def name(self) -> Hashable:
        return self.grid.name

    @property
    def coordinate_names(self) -> set[Hashable]:
        return {*self.grid.dims, *self.grid.coords}

    @cached_property
    def cells(self) -> np.ndarray:
        return np.flatnonzero(self.grid.values)

    @property
    def places(self) -> slice:
        return slice(self.first, self.first + len(self.cells))

    def state_places(self) -> np.ndarray:
        """In the grid's shape, each cell's place in the state, or -1 where it is masked."""
        found = np.full(self.grid.size, -1)
        found[self.cells] = np.arange(self.first, self.places.stop)
        return found.reshape(self.grid.shape)

    def spread_over_grid(self, coordinate: xarray.DataArray) -> np.ndarray:
        """One of its own coordinates at every cell, as a flat array."""
        return coordinate.variable.set_dims(self.grid.sizes).values.ravel()

    def at_cells(self, value: xarray.DataArray, name: str) -> xarray.DataArray:
        """A labelled array at the unmasked cells, with the dimensions that are not the grid's in front."""
        import xarray

        # The one time of the members says nothing about that of a truth.
        dates = [key for key, size in self.grid.sizes.items() if size == 1 and cf.role_of(self.grid[key]) == cf.TIME]
        grid = self.grid.squeeze(dates, drop=True)
        value = match_to_grid(value, grid, name)
        leading = {key: size for key, size in value.sizes.items() if key not in grid.dims}
        for key, size in leading.items():
            if size > 1 and cf.role_of(value[key]) in (*cf.HORIZONTAL, cf.VERTICAL):
                raise InputError(
                    f"{name} has the dimension {key}, and {self.name} has {', '.join(map(str, self.grid.dims))}; "
                    "rename it, or select one entry"
                )
        values = value.variable.set_dims(leading | dict(grid.sizes)).values.reshape(*leading.values(), -1)
        labels = {key: value[key].variable for key in leading if key in value.coords}
        return xarray.DataArray(values[..., self.cells], labels, [*leading, _CELL])

    def describe_cell(self, cell: int) -> str:
        index = np.unravel_index(cell, self.grid.shape)
        return ", ".join(f"{dimension}={at}" for dimension, at in zip(self.grid.dims, index, strict=True))

    def on_grid(self, states: Any) -> Any:
        """Its part of [..., state] in its own shape, with NaN at the masked cells."""
        part, shape = states[..., self.places], (*states.shape[:-1], self.grid.size)
        if len(self.cells) < self.grid.size:
            whole = (
                part.new_full(shape, torch.nan)
                if isinstance(part, Tensor)
                else np.full_like(part, np.nan, shape=shape, order="C")
            )
            whole[..., torch.from_numpy(self.cells) if isinstance(part, Tensor) else self.cells] = part
            part = whole
        return part.reshape((*shape[:-1], *self.grid.shape))

    def from_grid(self, values: Any, leading: tuple[int, ...]) -> Any:
        if tuple(np.shape(values)) != (*leading, *self.grid.shape):
            raise ValueError(
                f"{self.grid.name} must come back as {[*leading, *self.grid.shape]}, not {list(np.shape(values))}"
            )
        flat = (values if isinstance(values, Tensor) else np.asarray(values)).reshape((*leading, self.grid.size))
        return (
            flat
            if len(self.cells) == self.grid.size
            else flat[..., torch.from_numpy(self.cells) if isinstance(flat, Tensor) else self.cells]
        )


@dataclass(frozen=True)
class Fields:
    """The state holds one field after the other, each in the order of its own dimensions. Parameters come last."""

    fields: list[Field]
    parameters: list[Field]
    is_dataset: bool
    # A plain list of variables, with no mask. Its coordinates are used, but its results are not put on a grid.
    is_list: bool = False
    remarks: list[str] = field(default_factory=list)  # on how the ensemble was read
    said: set[str] = field(default_factory=set)  # the notes and warnings that runs from it have given

    @property
    def size(self) -> int:
        return self.fields[-1].places.stop

    def unflatten(self, states: Any) -> Any:
        """[..., state] as the user's functions take it."""
        parts = {own.grid.name: own.on_grid(states) for own in self.fields}
        return parts if self.is_dataset else parts.popitem()[1]

    def flatten(self, values: Any, leading: tuple[int, ...]) -> Any:
        if self.is_dataset and not (
            isinstance(values, dict) and values.keys() == {own.grid.name for own in self.fields}
        ):
            raise ValueError(f"it must return a dict of {', '.join(str(own.grid.name) for own in self.fields)}")
        parts = [own.from_grid(values[own.grid.name] if self.is_dataset else values, leading) for own in self.fields]
        return (
            parts[0]
            if len(parts) == 1
            else torch.cat(parts, -1)
            if isinstance(parts[0], Tensor)
            else np.concatenate(parts, -1)
        )

    def _part_of(self, value: Any, one: Field, name: str) -> xarray.DataArray:
        import xarray

        if not isinstance(value, xarray.DataArray) and one.name not in value:
            raise InputError(f"{name} lacks the field {one.name}")
        part = value if isinstance(value, xarray.DataArray) else value[one.name]
        if not isinstance(part, xarray.DataArray):
            if np.shape(part) not in ((), one.grid.shape):
                raise InputError(f"{name} for {one.name} must be a number or have shape {list(one.grid.shape)}")
            return xarray.DataArray(np.broadcast_to(part, one.grid.shape).ravel()[one.cells], dims=_CELL)
        found = one.at_cells(part, name)
        missing = found.isnull().any(found.dims[:-1]).values
        if missing.any():
            where = one.describe_cell(one.cells[missing.argmax()])
            raise InputError(f"{name} is missing at index ({where}) of {one.name}; fill it, or mask the members there")
        return found

    def _is_along_the_list(self, value: Any, name: str) -> bool:
        """Whether it is given by the coordinates of a plain list, and not by its variables' names or as a matrix."""
        line = self.fields[0]
        if not hasattr(value, "shape"):
            return line.name in value
        if name != "truth" and value.shape[-2:] == (self.size, self.size):
            return False
        parts = cf.stacked_dimensions(line.grid).get(line.grid.dims[0], [])
        return line.grid.dims[0] in value.dims or not set(parts).isdisjoint(value.dims)

    def take(self, value: Any, name: str) -> Any:
        """The "truth" or the "model_noise" over the state, if it is a DataArray, a Dataset or a dict by field.

        It is matched to the grid by its coordinates. Anything else stays as it is.
        """
        import xarray

        if isinstance(value, Correlated):
            return with_variances_taken(value, lambda variances: self.take(variances, name))
        if not isinstance(value, dict | xarray.Dataset | xarray.DataArray):
            return value
        if self.is_list and not self._is_along_the_list(value, name):
            return value
        if isinstance(value, xarray.DataArray) and name == "truth" and len(self.fields) > 1:
            raise InputError(f"truth must be a Dataset of {', '.join(str(one.name) for one in self.fields)}")
        parts = [self._part_of(value, one, name) for one in self.fields]
        try:
            parts = list(xarray.broadcast(*xarray.align(*parts, join="exact", exclude=[_CELL]), exclude=[_CELL]))
        except ValueError:
            raise InputError(f"the fields of {name} have different times or experiments; give them the same") from None
        whole = xarray.concat(parts, _CELL).transpose(..., _CELL)
        return _as_truth(whole) if name == "truth" else _as_variances(whole, name)

    def variable_names(self) -> list[str]:
        if self.is_list:
            grid = self.fields[0].grid
            labels = list(grid.indexes.get(grid.dims[0], [None]))
            is_text = all(isinstance(label, str) for label in labels)
            return labels if is_text else [f"x{place}" for place in range(self.size)]
        return [
            f"{one.name}[{','.join(map(str, index))}]" if index else str(one.name)
            for one in self.fields
            for index in np.argwhere(one.grid.values).tolist()
        ]

    @property
    def has_geometry(self) -> bool:
        """A plain list has one only if its entries have places, as those of a mesh or a stacked grid do."""
        return not self.is_list or _has_places(self.fields[0].grid)

    def geometry(self) -> Geometry:
        """The one that is inferred from the coordinates."""
        return find_places(self, Choices()).geometry()

    def describe(self) -> list[str]:
        """Clauses that say how the ensemble was read."""
        clauses = list(self.remarks)
        for one in self.fields:
            sizes = ", ".join(f"{dimension}: {size}" for dimension, size in one.grid.sizes.items())
            masked = one.grid.size - len(one.cells)
            if sizes:
                clauses.append(f"{one.name} ({sizes}) with {masked or 'none'} masked")
        return clauses

    def map_captions(self) -> list[str]:
        """The name and the unit of each field of `maps`."""
        maps = self.maps()
        captions = []
        for plane in [] if maps is None else maps["variables"]:
            for one in self.fields:
                if one.places.start <= plane.max() < one.places.stop:
                    unit = one.grid.attrs.get("units")
                    captions.append(str(one.name) if unit is None else f"{one.name} in {unit}")
        return captions

    def maps(self) -> dict[str, np.ndarray] | None:
        """The upward axis, the other, and as "variables" each field's places in the state there: -1 where masked.

        They are of the fields on the first one's grid, at the first index of any further dimension.
        """
        axes = next((found for one in self.fields if (found := _map_axes(one.grid))), None)
        if axes is None:
            return None
        dimensions = [axis.dims[0] for axis in axes.values()]
        shape = [axis.size for axis in axes.values()]
        orders = [axis.values.argsort() for axis in axes.values()]
        planes = []
        for one in self.fields:
            if [one.grid.sizes.get(dimension) for dimension in dimensions] == shape:
                places = one.grid.copy(data=one.state_places()).transpose(*dimensions, ...)
                planes.append(places.values.reshape(*shape, -1)[..., 0][np.ix_(*orders)])
        return {name: np.sort(axis.values) for name, axis in axes.items()} | {"variables": np.stack(planes)}


def _map_axes(grid: xarray.DataArray) -> dict[str, xarray.DataArray]:
    """The upward axis of a map and the other one, by their titles. It is empty if the field cannot be drawn."""
    dimensions = [dimension for dimension, size in grid.sizes.items() if size > 1]
    lines = [one for one in grid.coords.values() if one.ndim == 1 and one.size > 1 and cf.is_numeric(one)]
    north = next((line for line in lines if cf.role_of(line) == cf.LATITUDE), None)
    east = next((line for line in lines if cf.role_of(line) == cf.LONGITUDE), None)
    if north is not None and east is not None and north.dims != east.dims:
        return {"latitude": cf.as_degrees(north), "longitude": cf.as_degrees(east)}
    if len(dimensions) < 2 or not all(cf.is_numeric(grid[dimension]) for dimension in dimensions[-2:]):
        return {}
    return {"y": grid[dimensions[-2]], "x": grid[dimensions[-1]]}


def _as_truth(truth: xarray.DataArray) -> xarray.DataArray:
    """As [time, state] or [batch, time, state]. It keeps the labels of its times."""
    experiment = named_experiments(truth)
    times = [key for key in truth.dims if key == "step" or cf.role_of(truth[key]) == cf.TIME]
    if experiment is not None:
        return truth.transpose(experiment, ...)
    return truth.transpose(..., *times[:1], _CELL)


def _as_variances(variances: xarray.DataArray, name: str) -> np.ndarray:
    """As [state], or as [batch, 1, state] if each experiment has its own."""
    others = [key for key in variances.dims[:-1] if variances.sizes[key] > 1]
    if not others:
        return variances.values.ravel()
    has_three_axes = variances.shape[1:-1] == (1,)
    if others != [named_experiments(variances)] and not has_three_axes:
        raise InputError(
            f"{name} varies along {', '.join(map(str, others))}, which the members' grid lacks. Use the ensemble's "
            "names for the grid's dimensions, and the name experiment for a batch"
        )
    return variances.values.reshape(-1, 1, variances.sizes[_CELL])


def _has_places(line: xarray.DataArray) -> bool:
    """Whether an array with one dimension is a stacked grid, or has two horizontal coordinates."""
    coordinates = [one for one in line.coords.values() if one.ndim and cf.is_numeric(one)]
    roles = {cf.role_of(one) or one.name for one in coordinates}
    pairs = [(cf.LATITUDE, cf.LONGITUDE), (cf.ROTATED_LATITUDE, cf.ROTATED_LONGITUDE), (cf.X, cf.Y)]
    is_stacked = bool(cf.stacked_dimensions(line))
    return (is_stacked and len(coordinates) > 1) or any(set(pair) <= roles for pair in pairs)


def _read_field(array: xarray.DataArray, leading: list[Hashable], first: int, name: str) -> Field:
    known = array.notnull()
    grid = known.any(leading).rename(array.name)
    grid.attrs = array.attrs | {key: cf.link(array, key) for key in cf.LINKS if cf.link(array, key)}
    for key, coordinate in array.coords.items():  # joining members may have repeated a coordinate for each
        shared = coordinate.variable.isel(dict.fromkeys(leading, 0), missing_dims="ignore")
        if key not in grid.coords and shared.ndim and shared.broadcast_equals(coordinate.variable):
            grid = grid.assign_coords({key: shared})
    found = Field(grid, first)
    partly = np.flatnonzero((grid & ~known.all(leading)).values)
    if len(partly):
        raise InputError(
            f"{name}: {array.name} is missing in only some members, at index ({found.describe_cell(partly[0])}); "
            "mask a cell in all or in none"
        )
    return found


def _named_arrays(value: Any, leading: list[Hashable]) -> dict[Hashable, xarray.DataArray]:
    """The fields and parameters, each with the leading dimensions in front."""
    if not hasattr(value, "data_vars"):
        arrays = {value.name or _LONE_NAME: value}
    else:
        data = cf.with_coordinates_set(value, leading)
        bounds = {cf.link(coordinate, "bounds") for coordinate in data.coords.values()}
        arrays = {
            key: array
            for key, array in data.data_vars.items()
            if set(leading[-1:]) <= set(array.dims) and key not in bounds
        }
    for key, array in arrays.items():
        lacking = {dimension: value.sizes[dimension] for dimension in leading if dimension not in array.dims}
        arrays[key] = array.expand_dims(lacking).transpose(*leading, ...).rename(key)
    return arrays


def _parameter_names(parameters: object, arrays: dict[Hashable, xarray.DataArray], leading: list[Hashable]) -> list:
    names = [parameters] if isinstance(parameters, str) else parameters or []
    constants = [key for key, array in arrays.items() if array.ndim == len(leading)]
    if not isinstance(names, list | tuple) or any(key not in constants for key in names):
        raise InputError(f"parameters must name variables of the Dataset that have only the dimension {leading[-1]}")
    return list(names)


def _warn_of_repeated_coordinates(arrays: dict[Hashable, xarray.DataArray], leading: list[Hashable]) -> None:
    """Joining Datasets gives every data variable a members' dimension, and latitudes too."""
    for key, array in arrays.items():
        is_angle = array.ndim > len(leading) and cf.role_of(array) in (cf.LATITUDE, cf.LONGITUDE)
        if is_angle and array.variable.isel(dict.fromkeys(leading, 0)).broadcast_equals(array.variable):
            warnings.warn(
                f"{key} is the same in all members, but as a data variable along {leading[-1]} it is estimated, and "
                f"places nothing. If it is a coordinate, say so with .set_coords({key!r})",
                stacklevel=2,
            )


def _describe_leading(value: Any, leading: list[Hashable]) -> list[str]:
    remarks = [f"{value.sizes[leading[-1]]} members along {leading[-1]}"]
    if len(leading) > 1:
        remarks.append(f"{value.sizes[leading[0]]} experiments along {leading[0]}")
    return remarks


def _fields_without_members(value: xarray.Dataset, leading: list[Hashable]) -> list[str]:
    data = cf.with_coordinates_set(value, leading)
    bounds = {cf.link(coordinate, "bounds") for coordinate in data.coords.values()}
    return [str(key) for key, array in data.data_vars.items() if leading[-1] not in array.dims and key not in bounds]


def _read_list(value: xarray.DataArray, leading: list[Hashable], name: str, parameters: object) -> Fields | None:
    """None if its coordinates have nothing to add to the names of its variables."""
    if parameters:
        return None
    line = _read_field(value.rename(value.name or _LONE_NAME), leading, 0, name)
    dimension = line.grid.dims[0]
    is_numbered = dimension in line.grid.coords and cf.is_numeric(line.grid[dimension])
    if not (is_numbered or _has_places(line.grid)):
        return None
    return Fields([line], [], is_dataset=False, is_list=True, remarks=_describe_leading(value, leading))


def read_fields(value: Any, name: str, parameters: object = ()) -> tuple[Any, Fields | None]:
    """The members as [batch, member, state], and their fields. A plain list of variables is only transposed."""
    leading = leading_dimensions(value, name)
    is_dataset = hasattr(value, "data_vars")
    if not is_dataset and value.ndim == len(leading) + 1 and not value.isnull().all(leading[-1]).any():
        members = value.transpose(*leading, ...)
        return members, None if members.isnull().any() else _read_list(members, leading, name, parameters)
    arrays = _named_arrays(value, leading)
    wanted = _parameter_names(parameters, arrays, leading)
    _warn_of_repeated_coordinates(arrays, leading)
    fields: list[Field] = []
    parts = []
    for key in [*(key for key in arrays if key not in wanted), *wanted]:
        fields.append(_read_field(arrays[key], leading, fields[-1].places.stop if fields else 0, name))
        parts.append(arrays[key].values.reshape(*arrays[key].shape[: len(leading)], -1)[..., fields[-1].cells])
    count = len(fields) - len(wanted)
    if not count or not fields[count - 1].places.stop:
        raise InputError(f"{name} has no field with a value along {leading[-1]}")
    remarks = _describe_leading(value, leading)
    left_out = _fields_without_members(value, leading) if is_dataset else []
    if left_out:
        remarks.append(f"{', '.join(left_out)} left out, having no members")
    return np.concatenate(parts, -1), Fields(fields[:count], fields[count:], is_dataset, remarks=remarks)


def fields_of(value: Any) -> Fields:
    """The grids of an xarray ensemble, or of one of its members."""
    if not hasattr(value, "coords"):
        raise InputError(f"field must be an xarray DataArray or Dataset, got {type(value).__name__}")
    leading = [] if named_members(value) is None else leading_dimensions(value, "field")
    fields: list[Field] = []
    for array in _named_arrays(value, leading).values():
        fields.append(_read_field(array, leading, fields[-1].places.stop if fields else 0, "field"))
    if not fields or not fields[-1].places.stop:
        raise InputError("field has no cell with a value")
    return Fields(fields, [], is_dataset=hasattr(value, "data_vars"))
