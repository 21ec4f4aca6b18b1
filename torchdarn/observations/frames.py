"""The labels of pandas and xarray objects. They are known by their attributes, so that neither need be imported."""

from datetime import timedelta
from typing import Any, NamedTuple

import numpy as np

from torchdarn.errors import InputError


class Frame(NamedTuple):
    values: Any  # [time, sensor] or [batch, time, sensor]
    times: Any
    sensors: list[str] | None


def is_labelled(value: object) -> bool:
    return hasattr(value, "iloc") or hasattr(value, "coords")


def holds_dates(times: Any) -> bool:
    kind = getattr(getattr(times, "dtype", None), "kind", "O")
    first = next(iter(np.asarray(times, dtype=object).flat), None) if kind == "O" else None
    return kind in "Mm" or hasattr(first, "strftime") or isinstance(first, np.datetime64 | np.timedelta64 | timedelta)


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
    timelike = [name for name in value.dims if name in ("time", "step") or holds_dates(value[name])]
    if by_name and len(timelike) == 1 and value.ndim > 1:
        *batch, sensor = (name for name in value.dims if name != timelike[0])
        value = value.transpose(*batch, timelike[0], sensor)
    if value.ndim == 1:
        return Frame(value.values, value.indexes.get(value.dims[0]), None if value.name is None else [str(value.name)])
    sensors = value.indexes.get(value.dims[-1]) if value.ndim else None
    times = value.indexes.get(value.dims[-2]) if value.ndim else None
    return Frame(value.values, times, None if sensors is None else [str(name) for name in sensors])


def unpack(value: Any, by_name: bool = True) -> Frame:
    """With `by_name`, an xarray's time may be any of its dimensions."""
    if hasattr(value, "coords"):
        return _from_xarray(value, by_name)
    if not hasattr(value, "iloc"):
        return Frame(value, None, None)
    names = list(value.columns) if value.ndim == 2 else [value.name]
    for name, dtype in value.dtypes.items() if value.ndim == 2 else ():
        if dtype.kind in "Mm":
            raise InputError(f"the column {name!r} holds dates; make it the index, with set_index({name!r})")
    return Frame(value, value.index, None if names == [None] else [str(name) for name in names])


def plain_times(times: Any) -> np.ndarray:
    """Dates as datetime64, in UTC if they have a zone. Whatever NumPy has no type for stays as it is."""
    if hasattr(times, "to_timestamp") and hasattr(times, "freqstr") and times.dtype.kind == "O":  # periods
        times = times.to_timestamp()
    if holds_dates(times) and not hasattr(next(iter(np.asarray(times, dtype=object).flat)), "calendar"):
        import pandas

        index = pandas.Index(times)
        if index.dtype == object:  # pandas 2 would convert them to nanoseconds, which begin in 1677
            return np.array([pandas.Timestamp(time).to_datetime64() for time in index], dtype="datetime64[us]")
        if index.dtype.kind != "m":
            index = pandas.to_datetime(index, utc=True).tz_convert(None)
        return index.to_numpy()
    return np.asarray(times)


def in_words(step_length: Any) -> Any:
    """As the file readers take it."""
    if isinstance(step_length, timedelta | np.timedelta64):
        return f"{np.timedelta64(step_length) / np.timedelta64(1, 's'):.6f}s"
    return step_length


class Timing(NamedTuple):
    """How a record's times became steps."""

    step_length: Any = None
    origin: Any = None  # the time of step 0
    has_own_start: bool = False  # else the origin is a default, and a run that it goes on from has the true one
    snap: bool = False
    model_times: np.ndarray | None = None  # of every step from 0 on, if the steps are irregular


def _same_date(time: Any) -> np.datetime64:
    """That of a model calendar in ours, for counting months. Every month of ours has 28 days."""
    return np.datetime64(f"{time.year:04d}-{time.month:02d}-{min(time.day, 28):02d}", "us")


def to_steps(times: Any, step_length: Any, start: Any, snap: bool, irregular: bool) -> tuple[np.ndarray, Timing]:
    """By the rules for files, but each row is a step of its own if they are `irregular`."""
    from torchdarn.files.options import Options
    from torchdarn.files.times import steps

    values, origin = plain_times(times), np.datetime64(0, "us")
    timing = Timing(in_words(step_length), None, start is not None, snap)
    if values.ndim != 1 or len(values) == 0:
        raise InputError(f"steps must be a list of at least one time, got shape {list(values.shape)}")
    if values.dtype == object and holds_dates(values):  # a model calendar: only the differences count
        first = values[0] if start is None else start
        if type(first) is not type(values[0]):
            raise InputError(f"start must be a date of the times' own calendar, got {start!r}")
        length = Options.checked(step_length=timing.step_length).step_length
        if length is not None and length.unit == "months":
            values, start = np.array([_same_date(time) for time in values]), _same_date(first)
        else:
            values, start = np.array([time - first for time in values], dtype="timedelta64[us]"), None
        timing = timing._replace(origin=first)
    elif values.dtype.kind == "m":
        timing = timing._replace(origin=np.timedelta64(start or 0, "us"))
    if values.dtype.kind == "m":
        values, start = origin + values, origin + np.timedelta64(start or 0, "us")
    if values.dtype.kind not in "Mifu" or (values != values).any():
        raise InputError("steps must be dates or numbers, with none missing; parse text with pandas.to_datetime")
    zone = getattr(times, "tz", None)
    if values.dtype.kind == "M" and start is not None and (zone is not None or not isinstance(start, np.datetime64)):
        import pandas

        try:
            moment = pandas.Timestamp(start)
        except (TypeError, ValueError):
            raise InputError(f"start must be a date, got {start!r}") from None
        start = (moment.tz_localize(zone) if moment.tz is None else moment).to_datetime64().astype("datetime64[us]")
    values = values.astype("datetime64[us]" if values.dtype.kind == "M" else np.float64)
    options = Options.checked(step_length=timing.step_length, start=start, snap=snap, irregular=irregular)
    given = steps.Times("time", values, lambda index: f"steps[{index}]")
    found, counted = steps.to_steps(given, options), steps.count_steps(given, options)
    timing = timing._replace(origin=counted.origin if timing.origin is None else timing.origin)
    if not irregular:
        return found, timing
    first, lead = (values, float(counted.origin)) if values.dtype.kind != "M" else (counted.steps, 0.0)
    leads = [lead] * bool(found.min())
    return found.argsort(kind="stable").argsort() + len(leads), timing._replace(
        model_times=np.append(leads, np.sort(first))
    )
