"""The last steps of `guarded_map`: bounds, the climate, and the rotation."""

import math
from typing import Any

import numpy as np
from numba import prange

from torchdarn.kernels.ensemble.rotation import rotate_one
from torchdarn.kernels.guarded_map.square_root import variances_of
from torchdarn.kernels.jit.bridge import optional, to_array, to_tensor
from torchdarn.kernels.jit.compiling import compiled
from torchdarn.kernels.jit.threads import Threaded
from torchdarn.kernels.linalg.matrices import centre
from torchdarn.kernels.linalg.scalars import clamp, maximum, minimum
from torchdarn.numerics import constants
from torchdarn.numerics.draws import Purpose, label

CLIMATE = "climate_mean", "climate_variance", "climate_count", "signs"


@compiled
def _limit(
    climate: np.ndarray, variances: np.ndarray, slack: np.ndarray, state: np.ndarray, limits: np.ndarray
) -> None:
    """The automatic ones of `Guard._limits`."""
    for at in range(len(state)):
        deviation = math.sqrt(variances[at])
        reach, room = constants.CLIMATE_WIDTH * deviation, maximum(2 * deviation, slack[at])
        limits[0, at] = minimum(climate[at] - reach, state[at] - room)
        limits[1, at] = maximum(climate[at] + reach, state[at] + room)


@compiled
def _clip(
    anomalies: np.ndarray, held: np.ndarray, given: np.ndarray, limits: np.ndarray, mean: np.ndarray, out: np.ndarray
) -> float:
    """The members round the `held` mean, within the limits and split again. Returns the share that was moved."""
    (members, size), moved = anomalies.shape, 0
    for member in range(members):
        for at in range(size):
            value = anomalies[member, at] + held[at]
            clipped = out[member, at] = clamp(value, limits[0, at], limits[1, at])
            moved += (clipped != value) | (held[at] != given[at])
    centre(out, mean, out)
    return moved / anomalies.size


@compiled
def _range_of(anomalies: np.ndarray, lowest: np.ndarray, highest: np.ndarray) -> None:
    """It may miss a NaN, which ends the experiment in any case."""
    for at in range(len(lowest)):
        lowest[at] = highest[at] = anomalies[0, at]
    for member in range(1, len(anomalies)):
        for at in range(len(lowest)):
            value = anomalies[member, at]
            lowest[at] = value if value < lowest[at] else lowest[at]
            highest[at] = value if value > highest[at] else highest[at]


@Threaded
def fill_finished(
    given: Any, hard: np.ndarray, automatic: bool, stirs: bool, key: int, old: Any, new: Any, out: Any
) -> None:
    forecast, forecast_anomalies, variances, analysis, held, analysis_anomalies, doubt, keys = given
    mean, anomalies, bounded, strays = out
    members, size = anomalies.shape[1:]
    limits, slack, low, high = np.empty((2, size)), np.empty(size), np.empty(size), np.empty(size)
    rotated = np.empty((members * stirs, size))
    for row in prange(len(mean)):
        doubted, own, strays[row] = doubt[row] == math.inf, held[row], False
        for at in range(size):
            limits[0, at], limits[1, at] = (hard[0, at], hard[1, at]) if len(hard) else (-math.inf, math.inf)
        if not doubted:
            own = analysis[row]
        elif automatic:
            _range_of(forecast_anomalies[row], low, high)
            for at in range(size):
                slack[at] = maximum(-low[at], high[at])
            _limit(old[0][row], variances[row], slack, forecast[row], limits)
            for at in range(size):
                strays[row] |= own[at] < limits[0, at] or own[at] > limits[1, at]
            _limit(old[0][row], variances[row], slack, own, limits)
        bounded[row] = _clip(analysis_anomalies[row], own, analysis[row], limits, mean[row], anomalies[row])
        variances_of(anomalies[row], low, high)
        count = new[2][row, 0] = min(old[2][row, 0] + 1, constants.CLIMATE_MEMORY)
        for at in range(size):
            departure, variance = mean[row, at] - old[0][row, at], old[1][row, at]
            new[0][row, at] = old[0][row, at] + departure / count
            new[1][row, at] = variance + (departure**2 + high[at] - variance) / count
        if not stirs:
            continue
        _range_of(anomalies[row], low, high)
        for at in range(size):
            sign = 1.0 * (low[at] + mean[row, at] >= 0) - 1.0 * (high[at] + mean[row, at] <= 0)
            new[3][row, at] = sign * (sign == old[3][row, at])
        if not doubted:
            continue
        rotate_one(anomalies[row], 1.0, keys[row], key, rotated)
        _range_of(rotated, low, high)
        if automatic:
            _limit(old[0][row], variances[row], slack, mean[row], limits)
        for at in range(size):
            lowest, highest, sign = low[at] + mean[row, at], high[at] + mean[row, at], new[3][row, at]
            doubted &= (
                limits[0, at] <= lowest and highest <= limits[1, at] and lowest * sign >= 0 and highest * sign >= 0
            )
        for member in range(members * doubted):
            for at in range(size):
                anomalies[row, member, at] = rotated[member, at]


def settings_of(guard: Any, size: int) -> tuple[np.ndarray, bool]:
    """The hard bounds, and whether there are automatic ones."""
    if isinstance(guard.bounds, list):
        return np.stack([to_array(side.expand(size)) for side in guard.bounds]), False
    return optional(None, 2), guard.bounds is not None


def finished(guard: Any, problem: Any, analysis: Any, beta: Any, stirs: bool, backend: Any) -> Any:
    """Mirrors `stirring.finished`, where it `rotates`."""
    like, (count, _, size) = analysis.mean, analysis.anomalies.shape
    before = tuple(map(to_array, (problem.mean, problem.anomalies, guard._variances(problem), like)))
    after = tuple(map(to_array, (analysis.anomalies, analysis.memory["doubt"], problem.draws.keys)))
    old = tuple(to_array(problem.memory[name]) for name in CLIMATE)
    new, key = tuple(np.empty(own.shape) for own in old), label(Purpose.ROTATION, problem.step)
    out = np.empty((count, size)), np.empty(after[0].shape), np.empty(count), np.empty(count, np.bool_)
    rest = *settings_of(guard, size), stirs, key, old, new, out
    fill_finished(count, (*before, before[3], *after), *rest)
    if out[3].any():  # only the operator can tell whether such a mean is to be held back
        fill_finished(
            count, (*before, to_array(guard._held_back(problem, analysis, problem.each(beta))), *after), *rest
        )
    series = analysis.series if guard.bounds is None else analysis.series | {"bounded": to_tensor(out[2], like)}
    memory = {name: to_tensor(own, like) for name, own in zip(CLIMATE[: 3 + stirs], new, strict=False)}
    return type(analysis)(
        to_tensor(out[0], like), to_tensor(out[1], like), series, analysis.memory | memory, analysis.trace
    )
