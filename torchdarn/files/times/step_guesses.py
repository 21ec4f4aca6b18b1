"""The longest steps that a file's times may fall on, for `inspect` to try."""

import math
from collections.abc import Iterator
from fractions import Fraction

import numpy as np

from torchdarn.files import names
from torchdarn.files.text.time_columns import are_decimal_years
from torchdarn.files.times.durations import longest_duration, longest_months
from torchdarn.files.times.steps import Times


def step_guesses(times: Times) -> Iterator[dict[str, str]]:
    """Values of `step_length`, with `start` where time 0 may not do; the likeliest first."""
    values = np.unique(times.values)
    if values.dtype.kind == "M":
        if months := longest_months(times.dates.local if times.dates else values):
            yield {"step_length": months}
        if not (np.diff(values).astype(np.int64) % 1000).any():  # finer digits are rounding
            yield {"step_length": longest_duration(values)}
        to_the_second = np.rint(values.astype(np.int64) / 1e6).astype(np.int64).astype("datetime64[s]")
        yield {"step_length": longest_duration(to_the_second)}
    elif names.role(times.name) not in names.STEP:
        if are_decimal_years(values, times.name, "microseconds") and not times.unit:
            yield from ({"step_length": length} for length in ("1year", "1month", "1d", "1h"))
        gaps = np.unique(np.diff(values.astype(np.float64)))[:1000] if len(values) > 1 else np.ones(1)
        multiples = (Fraction(gap / gaps[0]).limit_denominator(100) for gap in gaps if math.isfinite(gap / gaps[0]))
        length = float(gaps[0]) / min(math.lcm(*(multiple.denominator for multiple in multiples)), 10**6)
        for digits in (3, 6, 15):
            yield {"step_length": f"{length:.{digits}g}"}
            yield {"step_length": f"{length:.{digits}g}", "start": f"{values[0]:.15g}"}
