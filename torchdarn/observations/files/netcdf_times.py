"""The time axis of a NetCDF file."""

from typing import Any

import netCDF4
import numpy as np

from torchdarn.errors import InputError
from torchdarn.observations.files import limits, names
from torchdarn.observations.files.dates import read_dates
from torchdarn.observations.files.netcdf import (
    Dataset,
    Variable,
    attribute,
    is_numeric,
    place_in,
    read_labels,
    read_numbers,
)
from torchdarn.observations.files.options import Options
from torchdarn.observations.files.source import listed, quoted
from torchdarn.observations.files.steps import Times
from torchdarn.observations.files.time_columns import whole_if_possible

_REAL_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")


def is_time(variable: Variable) -> bool:
    return (
        names.role(variable.name) in names.TIME
        or variable.dimensions == (variable.name,) == ("t",)
        or attribute(variable, "axis") == "T"
        or " since " in attribute(variable, "units")
    )


def find_time(dataset: Dataset, time_column: str | None) -> Variable:
    axes = [variable for variable in dataset.variables.values() if variable.ndim == 1 + (variable.dtype == "S1")]
    if time_column is not None:
        return axes[names.find([time_column], [variable.name for variable in axes], "time_column")[0]]
    found = [variable for variable in axes if is_time(variable)]
    found = [variable for variable in found if variable.name in dataset.dimensions] or found
    if len(found) != 1:
        problem = "more than one variable may be" if found else "no variable step, time or date gives"
        among = listed(variable.name for variable in found or dataset.variables.values())
        raise InputError(f"{problem} the time (there are {among or 'none'}); add one, or set time_column")
    return found[0]


def read_time(variable: Variable, options: Options) -> Times:
    name, units = variable.name, attribute(variable, "units")
    if not 0 < len(variable) <= limits.TIMES:
        raise InputError(f"{quoted(name)} has {len(variable):,} times; from 1 to the limit of {limits.TIMES:,} will do")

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
    if " since " not in units:
        return Times(name, whole_if_possible(numbers), place, rounding=rounding)
    calendar = attribute(variable, "calendar").lower() or "standard"
    if calendar not in _REAL_CALENDARS or units.lower().startswith(("month", "year")):  # datetime64 has no such dates
        return Times(name, whole_if_possible(numbers), place, rounding=rounding, unit=f"{units} ({calendar} calendar)")
    moments, unit_length = _decode(numbers, units, calendar, name)
    return Times(name, moments, place, rounding=rounding * unit_length + 1)


def _decode(numbers: np.ndarray, units: str, calendar: str, name: str) -> tuple[np.ndarray, float]:
    """The dates, and the microseconds in one unit. Only the first goes through the library, which is slow."""
    scale = 1e-3 if units.startswith("nanoseconds") else 1.0
    first = np.floor(numbers.min() * scale)
    try:
        pair: Any = netCDF4.num2date([first, first + 1], units.replace("nanoseconds", "microseconds"), calendar)
        origin, later = pair
        unit_length = (later - origin).total_seconds() * 1e6
        start = np.datetime64(origin.change_calendar("proleptic_gregorian").isoformat(), "us")
        elapsed = np.rint((numbers * scale - first) * unit_length)
        if elapsed.max() > 2**62:
            raise OverflowError("they span too many years")
    except (ValueError, OverflowError, TypeError) as error:
        raise InputError(f"{quoted(name)} cannot be read as {quoted(units)} ({error}); mend its units") from None
    return start + elapsed.astype("timedelta64[us]"), unit_length * scale
