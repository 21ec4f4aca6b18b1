"""The longest steps that a file's times may fall on, for `inspect` to try."""

import math
from collections.abc import Iterator
from fractions import Fraction

import numpy as np

from torchdarn.files import names
from torchdarn.files.text.time_columns import are_decimal_years
from torchdarn.files.times.steps import Times

_MICROSECONDS = {"d": 86400 * 10**6, "h": 3600 * 10**6, "min": 60 * 10**6, "s": 10**6, "ms": 1000}


def step_guesses(times: Times) -> Iterator[dict[str, str]]:
    """Values of `step_length`, with `start` where time 0 may not do; the likeliest first."""
    values = np.unique(times.values)
    if values.dtype.kind == "M":
        months = np.unique((times.dates.local if times.dates else values).astype("datetime64[M]")).astype(np.int64)
        if len(months) == len(values) > 1:
            count = int(np.gcd.reduce(np.diff(months)))
            yield {"step_length": f"{count}month" if count % 12 else f"{count // 12}year"}
        for ticks in (values.astype(np.int64), np.rint(values.astype(np.int64) / 1e6).astype(np.int64) * 10**6):
            common = int(np.gcd.reduce(np.diff(ticks))) or _MICROSECONDS["d"]
            unit = next((unit for unit, size in _MICROSECONDS.items() if common % size == 0), "ms")
            if common >= _MICROSECONDS["ms"]:
                yield {"step_length": f"{common / _MICROSECONDS[unit]:.15g}{unit}"}
    elif names.role(times.name) not in names.STEP:
        if are_decimal_years(values, times.name, "microseconds") and not times.unit:
            yield from ({"step_length": length} for length in ("1year", "1month", "1d", "1h"))
        gaps = np.unique(np.diff(values.astype(np.float64)))[:1000] if len(values) > 1 else np.ones(1)
        multiples = (Fraction(gap / gaps[0]).limit_denominator(100) for gap in gaps if math.isfinite(gap / gaps[0]))
        length = float(gaps[0]) / min(math.lcm(*(multiple.denominator for multiple in multiples)), 10**6)
        for digits in (3, 6, 15):
            yield {"step_length": f"{length:.{digits}g}"}
            yield {"step_length": f"{length:.{digits}g}", "start": f"{values[0]:.15g}"}
