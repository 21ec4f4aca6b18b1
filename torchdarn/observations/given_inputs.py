"""Reading `inputs` as the user gives them: an array, a labelled object or a file."""

import os
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from torchdarn.errors import InputError
from torchdarn.numerics.fields import MEMBERS
from torchdarn.numerics.labels import is_dict
from torchdarn.observations import frames
from torchdarn.observations.moments import Moments, holds_dates


@dataclass(frozen=True)
class GivenInputs:
    values: Any  # [step, input], [batch, step, input] or [batch, step, member, input]
    index: Any = None
    names: list[str] | None = None
    members: Any = None
    needs_times: bool = False  # it is a table with a column of times, so the order of its rows means nothing
    is_bare_file: bool = False  # it is a file without a heading, whose columns may still hold dates
    coordinates: Mapping[str, Any] = field(default_factory=dict)  # by name, those of an xarray object along its rows


def _member_dimension(dimensions: Any) -> str | None:
    return next((name for name in dimensions if str(name).lower() in MEMBERS), None)


def _from_members(value: Any, member: str, name: str) -> GivenInputs:
    """From an xarray object with a dimension for the members."""
    if hasattr(value, "data_vars"):
        value = value.to_dataarray("input").transpose(..., "input")
    others = [dimension for dimension in value.dims if dimension != member]
    if not 1 <= len(others) <= 3:
        raise InputError(f"{name} must have a time, and at most an input and an experiment, beside {member}")
    frame = frames.unpack(value.isel({member: 0}, drop=True))
    each = [frames.unpack(value.isel({member: at}, drop=True)).values for at in range(value.sizes[member])]
    values = np.stack(each, axis=-1)[..., None] if len(others) == 1 else np.stack(each, axis=-2)
    index = frame.times
    if index is not None and index.name in value.coords and "units" in value[index.name].attrs:
        index = Moments.of_numbers(index, value[index.name].attrs) if index.dtype.kind in "ifu" else index
    values = values if values.ndim == 4 else values[None]
    return GivenInputs(values, index, frame.sensors, value.indexes.get(member), coordinates=frame.coordinates)


def _from_object(value: Any, name: str) -> GivenInputs:
    if is_dict(value) and not any(isinstance(key, str) for key in value):  # it has a row for each time
        import pandas

        value = pandas.DataFrame.from_dict(value, orient="index")
    if is_dict(value):
        value = frames.from_mapping(value, name)
    if hasattr(value, "iloc") and value.index.nlevels > 1 and _member_dimension(value.index.names):
        value = value.to_xarray()
    if hasattr(value, "data_vars"):  # dates label the rows, and are no inputs
        value = value.set_coords([key for key, one in value.data_vars.items() if holds_dates(one)])
    if hasattr(value, "coords") and (member := _member_dimension(value.dims)) is not None:
        return _from_members(value, member, name)
    frame = frames.unpack(value, name=name)
    return GivenInputs(frame.values, frame.times, frame.sensors, coordinates=frame.coordinates)


def _from_table(path: Path, name: str, step_length: Any) -> GivenInputs:
    """From a file that has a time for each row. Those need not fall on the steps of a count of their own."""
    import pandas

    from torchdarn.files import names
    from torchdarn.files.options import Options
    from torchdarn.files.source import identify_file
    from torchdarn.files.table import build_table, read_file
    from torchdarn.files.times.steps import Times

    with identify_file(path, name) as (file, format):
        readings = read_file(file, format, Options.checked(step_length=step_length))
        times = readings.times
        _, firsts, ranks = np.unique(times.values, return_index=True, return_inverse=True)
        if readings.sensor_of_row is None:
            values = readings.values
            firsts = np.arange(len(ranks))
            notes = readings.notes
        else:
            table = build_table(replace(readings, times=Times("step", ranks, times.place)), Options.checked())
            values = table.values
            notes = table.notes
    if notes:
        warnings.warn(f"{path}: {' '.join(notes)}", UserWarning, stacklevel=1)
    index: Any
    if times.values.dtype.kind == "M":
        dates = times.dates
        index = Moments(times.values, dates.local - times.values if dates and dates.zoned else None).take(firsts)
    elif times.attributes:
        index = Moments.of_numbers(times.values[firsts], times.attributes)
    else:
        index = pandas.Index(times.values[firsts], name=times.name)
    return GivenInputs(
        values, index, readings.sensors, needs_times=format == "text" or names.role(times.name) in names.STEP
    )


def _from_file(path: Path, name: str, step_length: Any) -> GivenInputs:
    """A bare array, or a table with times."""
    from torchdarn.files import names, read_named_array
    from torchdarn.files.source import identify_file

    with identify_file(path, name) as (_, format):
        is_netcdf = format == "netcdf"
    if is_netcdf:
        if _has_members(path):
            return _from_object(_read_members(path), name)
        if _has_times(path):
            return _from_table(path, name, step_length)
    try:
        values, columns = read_named_array(path, name)
    except InputError as refusal:
        try:
            return _from_table(path, name, step_length)
        except InputError:
            if step_length is None:
                raise refusal from None
            raise
    if not is_netcdf and any(names.role(column) in (*names.STEP, "time", "date", "year") for column in columns or ()):
        return _from_table(path, name, step_length)
    return GivenInputs(values, None, columns if values.ndim > 1 else None, is_bare_file=columns is None)


def _read_members(path: Path) -> Any:
    """The variables of a NetCDF file that change with its time, as a Dataset whose times are still numbers."""
    import xarray

    from torchdarn.files.netcdf import contents

    with contents.open_dataset(path) as dataset:
        numbers = {variable.name: contents.read_numbers(variable) for variable in contents.data_variables(dataset)}
    with xarray.open_dataset(path, engine="netcdf4", decode_times=False, decode_timedelta=False) as data:
        members = data[list(numbers)].copy(data=numbers).load()
    return members if len(numbers) > 1 else members[next(iter(numbers))]


def _has_members(path: Path) -> bool:
    from torchdarn.files.netcdf import contents

    with contents.open_dataset(path) as dataset:
        return _member_dimension(dataset.dimensions) is not None


def _has_times(path: Path) -> bool:
    from torchdarn.files.netcdf import contents, netcdf_times

    with contents.open_dataset(path) as dataset:
        return any(variable.ndim == 1 and netcdf_times.is_time(variable) for variable in dataset.variables.values())


def read_inputs(value: Any, name: str, step_length: Any) -> GivenInputs:
    if isinstance(value, str | os.PathLike):
        return _from_file(Path(value).expanduser(), name, step_length)
    return _from_object(value, name)
