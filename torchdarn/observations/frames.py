"""The times and the names of pandas and xarray objects that hold a row for each time."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from torchdarn.errors import InputError
from torchdarn.numerics.labels import is_dict, labels_beside
from torchdarn.observations.moments import holds_dates


class Frame(NamedTuple):
    values: Any  # [time, sensor] or [batch, time, sensor]
    times: Any
    sensors: list[str] | None
    coordinates: Mapping[str, Any] = {}  # by name, all those that an xarray object has along its rows


def column_names(value: Any) -> list[str] | None:
    """Those of the last axis, if they are text."""
    if hasattr(value, "dims") and hasattr(value, "ndim"):
        names = value.indexes.get(value.dims[-1], ()) if value.ndim else ()
    else:
        names = getattr(value, "columns", ()) if hasattr(value, "iloc") else ()
    return list(names) if len(names) and all(isinstance(name, str) for name in names) else None


def _from_xarray(value: Any, by_name: bool) -> Frame:
    if hasattr(value, "data_vars"):
        value = value.to_dataarray("sensor").transpose(..., "sensor") if len(value) > 1 else value[next(iter(value))]
    timelike = [name for name in value.dims if name in ("time", "step", "year") or holds_dates(value[name])]
    if not timelike and "time" in value.coords:
        timelike = list(value["time"].dims)
    if by_name and len(timelike) == 1 and value.ndim > 1:
        *batch, sensor = (name for name in value.dims if name != timelike[0])
        value = value.transpose(*batch, timelike[0], sensor)
    if value.ndim == 0:
        return Frame(value.values, None, None)
    if value.ndim == 1:
        rows = value.dims[0]
        sensors = None if value.name is None else [value.name]
    else:
        rows = value.dims[-2]
        sensors = value.indexes.get(value.dims[-1])
    names = None if sensors is None else [str(name) for name in sensors]
    return Frame(value.values, value.indexes.get(rows), names, labels_beside(value, rows))


def from_mapping(columns: Mapping[Any, Any], name: str) -> Any:
    """A dict of columns as a Dataset if they are xarray's, and else as a DataFrame."""
    try:
        if any(hasattr(column, "coords") for column in columns.values()):
            import xarray

            return xarray.Dataset(columns)
        import pandas

        return pandas.DataFrame(dict(columns))
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must have a column of the same length under each name: {error}") from None


def unpack(value: Any, by_name: bool = True, name: str = "values") -> Frame:
    """With `by_name`, an xarray's time may be any of its dimensions."""
    if is_dict(value):
        value = from_mapping(value, name)
    if hasattr(value, "coords"):
        return _from_xarray(value, by_name)
    if not hasattr(value, "iloc"):
        return Frame(value, None, None)
    names = list(value.columns) if value.ndim == 2 else [value.name]
    for column, dtype in value.dtypes.items() if value.ndim == 2 else ():
        if dtype.kind in "Mm":
            raise InputError(f"the column {column!r} holds dates; make it the index, with set_index({column!r})")
    return Frame(value, value.index, None if names == [None] else [str(name) for name in names])
