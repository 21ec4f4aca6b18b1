"""What every layout is read into, before its rows are put in order of time."""

from dataclasses import dataclass

import numpy as np

from torchdarn.files.steps import Times


@dataclass(frozen=True)
class Readings:
    """`values` and `variances` are `[..., row, sensor]`, or `[row]` if `sensor_of_row` is given."""

    times: Times
    sensors: list[str]
    values: np.ndarray
    variances: np.ndarray | None
    sensor_of_row: np.ndarray | None = None  # -1 for a sensor that is left out
