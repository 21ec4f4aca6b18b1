"""From years with a fraction, such as 2015.042, to the months or days that they stand for."""

import numpy as np

from torchdarn.errors import InputError
from torchdarn.files.source import Place
from torchdarn.files.times.durations import DAY, StepLength

_MONTH_SLACK = 0.15  # of a month: twelfths of a year are up to 3 days from the calendar's months


def to_dates(years: np.ndarray, length: StepLength, place: Place) -> np.ndarray:
    """The start of the month, day or shorter step that each marks. All must mark the same point, such as the middle."""
    if length.unit == "months":
        months = _round_counts((years - 1970) * 12, _MONTH_SLACK, years, place)
        return months.astype("datetime64[M]").astype("datetime64[us]")
    unit = DAY if length.size % DAY == 0 else int(length.size)
    whole = np.floor(years).astype(np.int64)
    first, following = ((whole + later - 1970).astype("datetime64[Y]").astype("datetime64[us]") for later in (0, 1))
    moments = first.astype(np.int64) + (years - whole) * (following - first).astype(np.int64)
    digits = next((count for count in range(11) if np.abs(years.round(count) - years).max() < 1e-11), 11)
    rounding = 10.0**-digits * 366 * DAY / unit
    if rounding > 0.5 and len(np.unique(years)) < len(years):
        raise InputError(
            f"{place(0)}: the years repeat, and are too coarse for this step_length; set time_column to a list of all "
            "parts of the time, and time_format to their form, such as '%Y %j %H%M'"
        )
    if rounding > 0.5:
        raise InputError(
            f"{place(0)}: years with {digits} decimals are too coarse for this step_length; set it in months or years"
        )
    return (_round_counts(moments / unit, min(rounding + 0.01, 0.3), years, place) * unit).astype("datetime64[us]")


def _round_counts(counts: np.ndarray, slack: float, years: np.ndarray, place: Place) -> np.ndarray:
    point = np.angle(np.exp(2j * np.pi * (counts % 1)).mean()) / (2 * np.pi)
    shifted = counts - ((point + 0.25) % 1 - 0.25)  # a little before the start is the start, rounded down
    off = np.abs(shifted - np.rint(shifted))
    if off.max() > slack:
        index = int(off.argmax())
        raise InputError(
            f"{place(index)}: the decimal year {years[index]:.15g} is out of step with the others; "
            "correct it, or change step_length"
        )
    return np.rint(shifted).astype(np.int64)
