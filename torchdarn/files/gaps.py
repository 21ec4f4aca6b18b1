"""Numbers that stand for a missing value."""

import contextlib

import numpy as np

from torchdarn.files.source import OptionNeeded, Place

_CUSTOMARY = (-999, -999.9, -999.99, -9999, -9999.9, -9999.99, -99999, -999999, 9999, 9999.9, 99999, 999999)
_POSSIBLE = (*_CUSTOMARY, 99, 99.9, 99.99, 999, 999.9, -9.99, -99, -99.9, -99.99, -6999, -7999)
_SINGLE_PRECISION = 1e-7


def blank_markers(values: np.ndarray, missing: list[str] | None, place: Place) -> np.ndarray:
    """NaN in place of the user's markers. If none are stated, a customary one far from all else is refused."""
    for marker in missing or ():
        with contextlib.suppress(ValueError):
            values[np.isclose(values, float(marker), rtol=_SINGLE_PRECISION, atol=0)] = np.nan
    if missing is None and (mark := _find_outlying_mark(values, _CUSTOMARY)) is not None:
        raise OptionNeeded(
            f"{place(int((values == mark).argmax()))}: {mark:g} looks like a mark for a missing value; "
            f"set missing to {mark:g}, or to [] if it is a measurement",
            "missing",
            [f"{mark:g}"],
        )
    return values


def possible_markers(values: np.ndarray) -> dict[int, float]:
    """By column. Agencies fit their nines to each column's width, but 99 is too common a value to refuse."""
    ends = np.stack([np.fmin.reduce(values), np.fmax.reduce(values)])
    marks = {
        int(at): _find_outlying_mark(values[:, at], _POSSIBLE) for at in np.flatnonzero(np.isin(ends, _POSSIBLE).any(0))
    }
    return {column: mark for column, mark in marks.items() if mark is not None}


def _find_outlying_mark(values: np.ndarray, marks: tuple[float, ...]) -> float | None:
    for extreme in (np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)) if values.size else ():
        customary = np.isclose(extreme, marks, rtol=_SINGLE_PRECISION, atol=0).any()
        if customary and not (values[values != extreme] / extreme > 0.5).any():
            return float(extreme)
    return None
