"""What every layout is read into, before its rows are put in order of time."""

from dataclasses import dataclass, field

import numpy as np

from torchdarn.files.times.steps import Times


@dataclass(frozen=True)
class Readings:
    """`values` and `variances` are `[..., row, sensor]`, or `[row]` if `sensor_of_row` is given."""

    times: Times
    sensors: list[str]
    values: np.ndarray
    variances: np.ndarray | None
    sensor_of_row: np.ndarray | None = None  # -1 for a sensor that is left out
    locations: np.ndarray | None = None  # [row, sensor, dimension], or [row, dimension] with `sensor_of_row`
    notes: list[str] = field(default_factory=list)
    doubt: str = ""  # how to keep rows apart that share a time, if they seem not to be repeated readings
