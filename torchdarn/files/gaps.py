"""Numbers that stand for a missing value."""

import contextlib

import numpy as np

from torchdarn.errors import InputError
from torchdarn.files.source import Place

_CUSTOMARY = (-999, -999.9, -999.99, -9999, -9999.9, -9999.99, -99999, -999999, 9999, 9999.9, 99999, 999999)
_SINGLE_PRECISION = 1e-7


def blank_markers(values: np.ndarray, missing: list[str] | None, place: Place) -> np.ndarray:
    """NaN in place of the user's markers. If none are stated, a customary one far from all else is refused."""
    for marker in missing or ():
        with contextlib.suppress(ValueError):
            values[np.isclose(values, float(marker), rtol=_SINGLE_PRECISION, atol=0)] = np.nan
    if missing is None and values.size:
        for extreme in (np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)):
            if np.isclose(extreme, _CUSTOMARY, rtol=_SINGLE_PRECISION, atol=0).any():
                found = values == extreme
                if not (values[~found] / extreme > 0.5).any():
                    raise InputError(
                        f"{place(int(found.argmax()))}: {extreme:g} looks like a mark for a missing value; "
                        f"set missing to {extreme:g}, or to [] if it is a measurement"
                    )
    return values
