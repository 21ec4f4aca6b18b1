"""Where a search ended: each unknown's value, its interval, and what a user should know of it."""

from typing import NamedTuple

import numpy as np

from torchdarn.fitting.search import Coordinate, Search, State
from torchdarn.reporting import console, tables
from torchdarn.reporting.predictions import REACH_90

_CONFOUNDED = 0.99  # the share of an estimate's variance that is there only because the others are unknown too


class Estimate(NamedTuple):
    name: str
    value: float
    low: float  # of the 90 % interval
    high: float
    note: str


def _interval(coordinate: Coordinate, value: float, reach: float) -> tuple[float, float]:
    """A positive unknown's is even in the logarithm. Past a factor of e its upper end grows only linearly."""
    if coordinate.kind == "plain":
        low, high = value - reach * coordinate.scale, value + reach * coordinate.scale
        return max(low, coordinate.low), min(high, coordinate.high)
    return value * np.exp(-reach) * (reach < 10), min(value * np.exp(min(reach, 1)) * max(reach, 1), coordinate.high)


def estimates_of(coordinates: list[Coordinate], search: Search, state: State) -> list[Estimate]:
    """The intervals come from the inverse of the information, and so take the model to be right."""
    information = np.array(state.information)
    effects = np.sqrt(np.diagonal(information))
    units = np.where(effects > 0, effects, 1)
    covariance = np.linalg.inv(information / np.outer(units, units) + 1e-9 * np.eye(len(units)))
    errors = np.sqrt(np.diagonal(covariance))
    partners = np.abs(covariance / np.outer(errors, errors) - np.eye(len(units))).argmax(1)
    change, (least, greatest) = search.best_change(state, 1e12), search.room(state, 1e12)
    found = []
    for at, (one, value) in enumerate(zip(coordinates, state.values, strict=True)):
        notes = []
        if effects[at] == 0:
            notes.append("has no effect on the forecasts")
        elif np.isclose(change[at], least[at], atol=1e-9):
            notes.append("ends at its lower bound" + ", near 0" * (one.kind == "variance"))
        elif np.isclose(change[at], greatest[at], atol=1e-9):
            notes.append("ends at its upper bound")
        if effects[at] > 0 and errors[at] ** 2 > 1 / (1 - _CONFOUNDED):
            notes.append(f"cannot be told from {coordinates[partners[at]].label}")
        reach = REACH_90 * errors[at] / effects[at] if effects[at] > 0 else np.inf
        if state.is_rough[at]:  # its information is then mostly noise
            notes.append("the likelihood is rough in it, and the interval is only a guide")
            reach = max(reach, 0.1 if one.kind == "plain" else np.log(2))
        low, high = _interval(one, value, reach)
        found.append(Estimate(one.label, value, float(low), float(high), "; ".join(notes)))
    return found


def as_text(estimates: list[Estimate], verdict: str) -> str:
    lines = [["unknown", "value", "90 % interval", ""]]
    for name, value, low, high, note in estimates:
        lines.append([tables.printable(name), f"{value:.4g}", f"{low:.3g} to {high:.3g}", tables.printable(note)])
    return console.writable(f"{tables.align_columns(lines)}\n{verdict}")
