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
from torchdarn.files.times.dates import Dates, read_dates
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


def find_time(dataset: Dataset, time_column: str | None) -> Variable:
    axes = [variable for variable in dataset.variables.values() if variable.ndim == 1 + (variable.dtype == "S1")]
    if time_column is not None:
        return axes[names.find([time_column], [variable.name for variable in axes], "time_column")[0]]
    found = [variable for variable in axes if is_time(variable)]
    # Only now, as "K @ 273.15" has the same form as "days @ 1992".
    found = found or [variable for variable in axes if re.search(r"\d-\d", _date_units(variable))]
    found = [variable for variable in found if variable.name in dataset.dimensions] or found
    if len(found) != 1:
        problem = "more than one variable may be" if found else "no variable step, time or date gives"
        among = quote_all(variable.name for variable in found or dataset.variables.values())
        raise InputError(f"{problem} the time (there are {among or 'none'}); add one, or set time_column")
    return found[0]


def check_time_count(variable: Variable) -> None:
    if not 0 < len(variable) <= limits.TIMES:
        raise InputError(
            f"{quote(variable.name)} has {len(variable):,} times; from 1 to the limit of {limits.TIMES:,} will do"
        )


def read_time(variable: Variable, options: Options) -> Times:
    name, units = variable.name, _date_units(variable)

    def place(index: int) -> str:
        return f"{name}[{index}]"

    if not is_numeric(variable):
        dates = read_dates(read_labels(variable), options.date_order, place)
        return Times(name, dates.moments, place, dates)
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
