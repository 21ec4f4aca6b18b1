"""The length of a step: a number, a fixed duration or some calendar months."""

import math
import re
from dataclasses import dataclass
from typing import Literal

import numpy as np

from torchdarn.errors import InputError

# In microseconds.
MINUTE = 60 * 10**6
HOUR = 60 * MINUTE
DAY = 24 * HOUR
_UNITS = {"d": DAY, "h": HOUR, "min": MINUTE, "s": 10**6, "ms": 1000}

_SECONDS = {
    "ms|milliseconds?": 1e-3,
    "s|secs?|seconds?": 1,
    "mins?|minutes?": 60,
    "h|hrs?|hours?": 3600,
    "d|days?": 86400,
    "w|weeks?": 7 * 86400,
}
_MONTHS = {"mo|months?": 1, "y|yrs?|years?": 12}


@dataclass(frozen=True)
class StepLength:
    size: float
    unit: Literal["number", "microseconds", "months"]


def parse_step_length(value: str | float) -> StepLength:
    try:
        length: StepLength | None = StepLength(float(value), "number")
    except (TypeError, ValueError, OverflowError):
        length = _parse_duration(str(value))
    if length is None or isinstance(value, bool) or not 0 < length.size < math.inf:
        raise InputError(
            "step_length must be a positive number, or a duration such as 30s, 10min, 6h, 1d, 1w, 1month or 1year; "
            f"got {value!r}"
        )
    return length


def longest_duration(moments: np.ndarray) -> str:
    """The longest fixed step on which all these dates fall, such as "10min"."""
    common = int(np.gcd.reduce(np.diff(moments.astype("datetime64[us]").astype(np.int64)))) or DAY
    unit = next((unit for unit, size in _UNITS.items() if common % size == 0), "ms")
    return f"{common / _UNITS[unit]:.15g}{unit}"


def longest_months(local: np.ndarray) -> str | None:
    """The longest step of months on which all these dates may fall. None if some share a month."""
    months = np.unique(local.astype("datetime64[M]")).astype(np.int64)
    if len(months) < max(len(np.unique(local)), 2):
        return None
    count = int(np.gcd.reduce(np.diff(months)))
    return f"{count}month" if count % 12 else f"{count // 12}year"


def _parse_duration(text: str) -> StepLength | None:
    match = re.fullmatch(r"([0-9]{1,12}(?:\.[0-9]+)?)?\s*([A-Za-z]+)", text.strip())
    if not match or match[2] == "MS":  # pandas means "month start" by it
        return None
    count, unit = float(match[1] or 1), match[2].lower()
    for names, seconds in _SECONDS.items():
        if re.fullmatch(names, unit) and count * seconds < 1e12:
            return StepLength(round(count * seconds * 1e6), "microseconds")
    for names, months in _MONTHS.items():
        if re.fullmatch(names, unit) and (count * months).is_integer():
            return StepLength(count * months, "months")
    return None
