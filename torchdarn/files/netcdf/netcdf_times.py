"""The time axis of a NetCDF file."""

import re

import numpy as np
from netCDF4 import Dataset, Variable

from torchdarn.errors import InputError
from torchdarn.files import limits, names
from torchdarn.files.netcdf.contents import attribute, is_numeric, place_in, read_labels, read_numbers
from torchdarn.files.options import Options
from torchdarn.files.source import quote, quote_all
from torchdarn.files.text.time_columns import whole_if_possible
from torchdarn.files.times.dates import SET_A_FORMAT, Dates, read_dates
from torchdarn.files.times.formats import TimeFormat
from torchdarn.files.times.steps import Times
from torchdarn.files.times.time_units import calendar_of, counts_from_date, parse_time_units

_REAL_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")
_CF_ATTRIBUTES = ("units", "calendar", "month_lengths", "leap_year", "leap_month")


def is_time(variable: Variable) -> bool:
    return (
        names.role(variable.name) in names.TIME
        or variable.dimensions == (variable.name,) == ("t",)
        or attribute(variable, "axis") == "T"
        or " since " in attribute(variable, "units")
    )


def _date_units(variable: Variable) -> str:
    units = attribute(variable, "units")
    return units if counts_from_date(units) else ""


def find_time(dataset: Dataset, time_column: list[str] | None) -> list[Variable]:
    """The variables that make up the time. There is one, unless the user lists several."""
    axes = [variable for variable in dataset.variables.values() if variable.ndim == 1 + (variable.dtype == "S1")]
    if time_column is not None:
        parts = [axes[index] for index in names.find(time_column, [axis.name for axis in axes], "time_column")]
        if len({part.dimensions[0] for part in parts}) > 1:
            raise InputError(f"time_column names {quote_all(time_column)}, which must lie along one dimension")
        return parts
    found = [variable for variable in axes if is_time(variable)]
    # Only now, as "K @ 273.15" has the same form as "days @ 1992".
    found = found or [variable for variable in axes if re.search(r"\d-\d", _date_units(variable))]
    found = [variable for variable in found if variable.name in dataset.dimensions] or found
    if len(found) != 1:
        problem = "more than one variable may be" if found else "no variable step, time or date gives"
        among = quote_all(variable.name for variable in found or dataset.variables.values())
        several = " to the one, or to a list of its parts with time_format"
        raise InputError(f"{problem} the time (there are {among or 'none'}); add one, or set time_column{several}")
    return found


def check_time_count(variable: Variable) -> None:
    if not 0 < len(variable) <= limits.TIMES:
        raise InputError(
            f"{quote(variable.name)} has {len(variable):,} times; from 1 to the limit of {limits.TIMES:,} will do"
        )


def _as_texts(variable: Variable) -> list[str]:
    if not is_numeric(variable):
        return read_labels(variable)
    return [f"{number:.17g}" for number in read_numbers(variable).tolist()]


def read_time(parts: list[Variable], options: Options) -> Times:
    variable = parts[0]
    name, units = variable.name, _date_units(variable)

    def place(index: int) -> str:
        return f"{name}[{index}]"

    if len(parts) > 1 or options.time_format is not None or not is_numeric(variable):
        cells = [" ".join(texts) for texts in zip(*map(_as_texts, parts), strict=True)]
        if options.time_format is not None:
            cells = TimeFormat(options.time_format).to_iso(cells, place, options.start)
        elif len(parts) > 1 and any(map(is_numeric, parts)):
            raise InputError(f"time_column has several variables; set time_format to the form of {quote(cells[0])}")
        dates = read_dates(cells, options.date_order, place, SET_A_FORMAT)
        return Times(name if len(parts) == 1 else "time", dates.moments, place, dates)
    numbers = read_numbers(variable)
    for index in np.flatnonzero(~np.isfinite(numbers) | (numbers == -(2**63)))[:1].tolist():  # xarray's NaT
        raise InputError(f"{place_in(variable)(index)}: the time is missing; fill it in or drop it")
    largest = np.abs(numbers).max()
    rounding = float(np.spacing(np.float32(largest) if variable.dtype == np.float32 else largest))
    if not units:
        return Times(name, whole_if_possible(numbers), place, rounding=rounding)
    calendar = calendar_of({key: attribute(variable, key) for key in variable.ncattrs()})
    # datetime64 has no such dates.
    unreal = calendar not in _REAL_CALENDARS or re.match(r"\s*(\w+_)?(month|year|yr)", units, re.I)
    # With "after" and the like in place of "since", they are model times if the options treat them so.
    length = options.step_length
    counted = " since " not in units and (names.role(name) in names.STEP if length is None else length.unit == "number")
    if not unreal and not counted:
        dates, unit_length = _decode(numbers, units, calendar, name)
        return Times(name, dates.moments, place, dates if dates.offset else None, rounding * unit_length + 1)
    unit = f"{units} ({calendar} calendar)" if " since " in units else None
    attributes = {key: variable.getncattr(key) for key in _CF_ATTRIBUTES if key in variable.ncattrs()}
    return Times(name, whole_if_possible(numbers), place, rounding=rounding, unit=unit, attributes=attributes)


def _decode(numbers: np.ndarray, units: str, calendar: str, name: str) -> tuple[Dates, float]:
    """The dates, and the microseconds in one unit. Only the first goes through the library, which is slow."""
    try:
        parsed = parse_time_units(units)
        first = np.floor(numbers.min() * parsed.scale)
        origin, later = parsed.dates([first, first + 1], calendar)
        unit_length = (later - origin).total_seconds() * 1e6
        start = np.datetime64(origin.change_calendar("proleptic_gregorian").isoformat(), "us")
        elapsed = np.rint((numbers * parsed.scale - first) * unit_length)
        if elapsed.max() > 2**62:
            raise OverflowError("they span too many years")
    except (ValueError, OverflowError, TypeError) as error:
        raise InputError(
            f"{quote(name)} cannot be read as {units[:100]!r} ({error}); "
            "write its units like 'hours since 1992-10-08 15:15:42.5 -06:00'"
        ) from None
    moments = start + elapsed.astype("timedelta64[us]")
    return Dates(moments, moments + np.timedelta64(parsed.zone), None, zoned=True), unit_length * parsed.scale
