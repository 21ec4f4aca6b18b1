"""From the user's times to steps of the model."""

import math
import warnings
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from torchdarn.errors import InputError
from torchdarn.files import limits, names
from torchdarn.files.options import Options
from torchdarn.files.source import Place, quote
from torchdarn.files.times.dates import Dates, read_dates
from torchdarn.files.times.durations import longest_duration, longest_months
from torchdarn.files.times.local_days import on_local_days

_TOLERANCE = 1e-6  # of a step
_LONG_LEAD = 1000  # steps
_MONTH_ENDS = 3  # they are up to so many days apart


@dataclass(frozen=True)
class Times:
    """One time for each row of a file."""

    name: str
    values: np.ndarray  # numbers or datetime64[us]
    place: Place
    dates: Dates | None = None  # how they were written, if as text or in a zone
    rounding: float = 0.0  # what storage may have changed them by; in microseconds for dates
    unit: str | None = None  # of numbers that count from a date
    attributes: dict[str, object] = field(default_factory=dict)  # CF's, that give such numbers their meaning

    def describe(self, index: int) -> str:
        return f"{self.place(index)}: {self.name} {format_time(self.values[index])}"


class Counted(NamedTuple):
    steps: np.ndarray  # with their fractions; with irregular steps, the time since step 0
    origin: str  # the time of step 0
    rounding: float


def count_steps(times: Times, options: Options) -> Counted:
    if times.values.dtype.kind != "M":
        return Counted(*(_count_intervals if options.irregular else _count_from_numbers)(times, options))
    if options.irregular and (options.step_length is None or options.step_length.unit != "microseconds"):
        raise InputError(
            f"{quote(times.name)} holds dates; with irregular, set step_length to the unit of time, such as 1s"
        )
    return Counted(*_count_from_dates(times, options))


def _count_intervals(times: Times, options: Options) -> tuple[np.ndarray, str, float]:
    values = times.values.astype(np.float64)
    if options.step_length is not None:
        raise InputError(f"{quote(times.name)} holds numbers, which irregular takes as they are; leave step_length out")
    if options.start is None and values.min() > _LONG_LEAD * max(np.ptp(values), 1):
        raise InputError(
            f"{times.describe(int(values.argmin()))} comes first, long after time 0; "
            "set start to the time of the first ensemble"
        )
    start = 0.0 if options.start is None else _parse_start(options.start)
    return values - start, repr(start), 0.0


def to_steps(times: Times, options: Options, sensor_of_row: np.ndarray | None = None) -> np.ndarray:
    """The step of each time. Without `sensor_of_row`, each row has all sensors."""
    counted, origin, rounding = count_steps(times, options)
    if options.irregular:
        for index in np.flatnonzero(counted < 0)[:1].tolist():
            raise InputError(
                f"{times.describe(index)} is before step 0, which is at {origin}; set start to an earlier time"
            )
        return np.unique(np.append(counted, 0), return_inverse=True)[1][:-1]
    steps, tolerance = np.floor(counted + 0.5), 0.5 if options.snap else min(_TOLERANCE + rounding, 0.05)
    for index in np.flatnonzero(~(counted <= limits.LAST_STEP))[:1].tolist():
        raise InputError(
            f"{times.describe(index)} is past step {limits.LAST_STEP:,}, the limit; check start and step_length"
        )
    for index in np.flatnonzero(counted < -tolerance)[:1].tolist():
        raise InputError(
            f"{times.describe(index)} is before step 0, which is at {origin}; set start to an earlier time"
        )
    for index in np.flatnonzero(np.abs(counted - steps) > tolerance)[:1].tolist():
        below = math.floor(counted[index])
        can_snap = _first_merged(times, steps, sensor_of_row) is None
        raise InputError(
            f"{times.describe(index)} falls between steps {below} and {below + 1}, counted from {origin}; "
            f"{_ways_onto_steps(times, origin, can_snap)}"
        )
    is_monthly = options.step_length is not None and options.step_length.unit == "months"
    if is_monthly and not options.snap and (merged := _first_merged(times, steps, sensor_of_row)) is not None:
        raise InputError(
            f"{times.describe(merged)} is in the month of an earlier time, so it is not on a step; "
            f"set step_length to {longest_duration(times.values)}"
        )
    return steps.astype(np.int64)


def _first_merged(times: Times, steps: np.ndarray, sensor_of_row: np.ndarray | None) -> int | None:
    """The first row that these steps would merge with a reading of its sensor at another time."""
    sensors = np.zeros(len(steps), np.int64) if sensor_of_row is None else sensor_of_row
    order = np.lexsort([times.values, steps, sensors])
    share_a_step = (np.diff(sensors[order]) == 0) & (np.diff(steps[order]) == 0) & (sensors[order][1:] >= 0)
    merged = order[1:][share_a_step & (times.values[order][1:] != times.values[order][:-1])]
    return int(merged.min()) if len(merged) else None


def _ways_onto_steps(times: Times, origin: str, can_snap: bool) -> str:
    """Advice for a time between two steps. None of it merges readings."""
    if names.role(times.name) in names.STEP:
        return "correct it"
    shorter = "shorten step_length"
    if times.values.dtype.kind == "M":
        shorter = f"set step_length to {_fitting_step(times, np.datetime64(origin, 'us'))}"
    return f"correct it or start, or {shorter}, or set {'snap or irregular' if can_snap else 'irregular'}"


def _fitting_step(times: Times, start: np.datetime64) -> str:
    """The longest step from this start on which each date falls."""
    local = times.dates.local if times.dates else times.values
    if start not in times.values:
        local = np.append(local, start)
    days = (local - local.astype("datetime64[M]")) / np.timedelta64(1, "D")
    months = longest_months(local) if np.abs(days - days[0]).max() <= _MONTH_ENDS else None
    return months or longest_duration(np.append(times.values, start))


def format_time(time: np.generic) -> str:
    if isinstance(time, np.datetime64):
        return str(np.datetime_as_string(time, unit="auto"))
    return f"{time.item():.15g}"


def _count_from_numbers(times: Times, options: Options) -> tuple[np.ndarray, str, float]:
    length, role, values = options.step_length, names.role(times.name), times.values.astype(np.float64)
    if role in names.STEP:
        if length is not None and (length.size, length.unit) != (1, "number"):
            raise InputError(f"{quote(times.name)} holds steps already; leave step_length out, or set time_column")
    elif length is None or length.unit != "number":
        if role == "date":
            raise InputError(
                f"{times.describe(0)} is a number, perhaps a spreadsheet's count of days; "
                "if so, save dates like 2024-01-31, or set start and step_length to numbers. If its digits are a "
                "date's, set time_format to their form, such as %y%m%d"
            )
        unit = f"the file's unit, {times.unit}" if times.unit else "the same unit (1 if they are steps)"
        as_dates = "" if times.unit else ", or time_format if they are dates (%s for Unix time)"
        raise InputError(
            f"{quote(times.name)} holds numbers; set step_length to the length of a step in {unit}{as_dates}"
        )
    size = 1.0 if length is None else length.size
    start = float(values.min()) if role == "year" or times.unit else 0.0
    if options.start is not None:
        start = _parse_start(options.start)
    with np.errstate(over="ignore", invalid="ignore"):
        counted = (values - start) / size
        far = counted.min() > max(_LONG_LEAD, 10 * np.ptp(counted))
    if far and options.start is None and role not in names.STEP:
        raise InputError(
            f"{times.describe(int(values.argmin()))} comes first, {counted.min():,.0f} steps after time 0; "
            "set start to the time of the first ensemble (0 if that is meant)"
        )
    return counted, f"{start:.15g}", (times.rounding + 2 * float(np.spacing(np.abs(values).max()))) / size


def _parse_start(start: str) -> float:
    try:
        if math.isfinite(float(start)):
            return float(start)
    except ValueError:
        pass
    raise InputError(f"start must be a number, as the file's times are; got {quote(start)}")


def _count_from_dates(times: Times, options: Options) -> tuple[np.ndarray, str, float]:
    length, values = options.step_length, times.values
    if length is None or length.unit == "number":
        fitting = _fitting_step(times, values.min())
        raise InputError(f"{quote(times.name)} holds dates; set step_length to a duration such as {fitting}")
    start = values.min()
    offsets = times.dates.local - values if times.dates else np.zeros(len(values), "timedelta64[us]")
    start_offset = offsets[values.argmin()]
    if options.start is not None:
        given = read_dates([options.start], times.dates.order if times.dates else options.date_order, lambda _: "start")
        if times.dates and ((times.dates.offset and not given.zoned) or (given.offset and not times.dates.zoned)):
            raise InputError("start and the file's times must both name a zone (such as +01:00), or neither")
        if times.dates and given.zoned and not times.dates.zoned:
            message = f"start is in UTC, and the times in {quote(times.name)} name no zone, so they are taken as UTC"
            warnings.warn(f"{message}. If they are not, give start by the file's own clock", stacklevel=1)
        start = given.moments[0]
        start_offset = given.local[0] - start
    if length.unit == "microseconds":
        elapsed = (values - start).astype(np.int64)
        if not options.irregular:
            elapsed = on_local_days(elapsed, (offsets - start_offset).astype(np.int64), length.size)
        return elapsed / length.size, format_time(start), times.rounding / length.size
    # Local midnight on the first of a month may be the month before in UTC.
    local = times.dates.local if times.dates else values
    months = local.astype("datetime64[M]")
    days = (local - months) / np.timedelta64(1, "D")
    if options.snap:  # to the point of the month at which the first time lies
        months, days = months + np.rint((days - days[0]) / 30.5).astype(np.int64), 0 * days
    for index in np.flatnonzero(np.abs(days - days[0]) > _MONTH_ENDS)[:1].tolist():
        raise InputError(
            f"{times.describe(index)} is not at the same point of its month as {format_time(values[0])}; "
            f"correct it, or set step_length to {longest_duration(values)}"
        )
    first = months.min() if options.start is None else given.local[0].astype("datetime64[M]")
    return (months - first).astype(np.int64) / length.size, str(first), 0.0
