"""The length of a step: a number, a fixed duration or some calendar months."""

import math
import re
from dataclasses import dataclass
from typing import Literal

from torchdarn.errors import InputError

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
