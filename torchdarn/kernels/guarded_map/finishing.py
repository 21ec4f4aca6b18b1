"""The last steps of `guarded_map`: bounds, the climate, and the rotation."""

import math

import numpy as np
from numba import prange

from torchdarn.analysis.adaptive.linear_gaussian import LinearGaussianMode
from torchdarn.analysis.bounds import CLIMATE_WIDTH, MemberBounds
from torchdarn.analysis.climate import LONGEST_MEMORY, RunningClimate
from torchdarn.analysis.problem import Analysis, Problem
from torchdarn.filters.guarded_map.memory import FINISHED
from torchdarn.filters.guarded_map.setup import Setup
from torchdarn.kernels.ensemble.rotation import rotate_one
from torchdarn.kernels.guarded_map.square_root import variances_of
from torchdarn.kernels.jit.bridge import Arrays, optional, to_array, to_tensor
from torchdarn.kernels.jit.compiling import compiled
from torchdarn.kernels.jit.threads import Threaded
from torchdarn.kernels.linalg.matrices import centre
from torchdarn.kernels.linalg.scalars import clamp, maximum, minimum
from torchdarn.numerics.draws import Purpose, label

FINISHED_KEYS = tuple(key for part in FINISHED for key in part.keys())  # noqa: SIM118


@compiled
def _limit(
    climate: np.ndarray, variances: np.ndarray, slack: np.ndarray, state: np.ndarray, limits: np.ndarray
) -> None:
    """The automatic ones of `MemberBounds.limits`."""
    for at in range(len(state)):
        deviation = math.sqrt(variances[at])
        reach, room = CLIMATE_WIDTH * deviation, maximum(2 * deviation, slack[at])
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
    given: Arrays, hard: np.ndarray, automatic: bool, rotates: bool, key: int, old: Arrays, new: Arrays, out: Arrays
) -> None:
    forecast, forecast_anomalies, variances, analysis, held, analysis_anomalies, cusum, keys = given
    mean, anomalies, bounded, strays = out
    (climate_mean, climate_variance, counts, signs), (new_mean, new_variance, new_counts, new_signs) = old, new
    members, size = anomalies.shape[1:]
    limits, slack, low, high = np.empty((2, size)), np.empty(size), np.empty(size), np.empty(size)
    rotated = np.empty((members * rotates, size))
    for row in prange(len(mean)):
        acts, own, strays[row] = cusum[row] == math.inf, held[row], False
        for at in range(size):
            limits[0, at], limits[1, at] = (hard[0, at], hard[1, at]) if len(hard) else (-math.inf, math.inf)
        if not acts:
            own = analysis[row]
        elif automatic:
            _range_of(forecast_anomalies[row], low, high)
            for at in range(size):
                slack[at] = maximum(-low[at], high[at])
            _limit(climate_mean[row], variances[row], slack, forecast[row], limits)
            for at in range(size):
                strays[row] |= own[at] < limits[0, at] or own[at] > limits[1, at]
            _limit(climate_mean[row], variances[row], slack, own, limits)
        bounded[row] = _clip(analysis_anomalies[row], own, analysis[row], limits, mean[row], anomalies[row])
        variances_of(anomalies[row], low, high)
        count = new_counts[row, 0] = min(counts[row, 0] + 1, LONGEST_MEMORY)
        for at in range(size):
            departure, variance = mean[row, at] - climate_mean[row, at], climate_variance[row, at]
            new_mean[row, at] = climate_mean[row, at] + departure / count
            new_variance[row, at] = variance + (departure**2 + high[at] - variance) / count
        if not rotates:
            continue
        _range_of(anomalies[row], low, high)
        for at in range(size):
            sign = 1.0 * (low[at] + mean[row, at] >= 0) - 1.0 * (high[at] + mean[row, at] <= 0)
            new_signs[row, at] = sign * (sign == signs[row, at])
        if not acts:
            continue
        rotate_one(anomalies[row], 1.0, keys[row], key, rotated)
        _range_of(rotated, low, high)
        if automatic:
            _limit(climate_mean[row], variances[row], slack, mean[row], limits)
        for at in range(size):
            lowest, highest, sign = low[at] + mean[row, at], high[at] + mean[row, at], new_signs[row, at]
            acts &= limits[0, at] <= lowest and highest <= limits[1, at] and lowest * sign >= 0 and highest * sign >= 0
        for member in range(members * acts):
            for at in range(size):
                anomalies[row, member, at] = rotated[member, at]


def constant_arguments(setup: Setup, size: int) -> tuple[np.ndarray, bool, bool]:
    """Those of `fill_finished`."""
    hard = setup.guard.bounds.hard
    sides = optional(None, 2) if hard is None else np.stack([to_array(side.expand(size)) for side in hard])
    return sides, setup.guard.bounds.automatic, setup.mechanisms.random_rotation


def has_any(bounds: MemberBounds) -> bool:
    return bounds.automatic or bounds.hard is not None


def bound_and_rotate(setup: Setup, problem: Problem, analysis: Analysis) -> Analysis:
    """Mirrors `cycle.bound_and_rotate`, where a rotation `is_cheap`."""
    like, (count, _, size), bounds = analysis.mean, analysis.anomalies.shape, setup.guard.bounds
    before = tuple(map(to_array, (problem.mean, problem.anomalies, setup.guard.variances(problem), like)))
    cusum = setup.mode_for_finishing(LinearGaussianMode.read(analysis.memory).cusum)
    after = tuple(map(to_array, (analysis.anomalies, cusum, problem.draws.keys)))
    old = tuple(to_array(problem.memory[name]) for name in FINISHED_KEYS)
    new, key = tuple(np.empty(own.shape) for own in old), label(Purpose.ROTATION, problem.step)
    mean, anomalies, bounded, strays = out = (
        np.empty((count, size)),
        np.empty(after[0].shape),
        np.empty(count),
        np.empty(count, np.bool_),
    )
    rest = *constant_arguments(setup, size), key, old, new, out
    fill_finished(count, (*before, before[3], *after), *rest)
    if strays.any():  # only the operator can tell whether such a mean is to be held back
        held = bounds.hold_back_mean(problem, analysis, problem.each(setup.settings.beta))
        fill_finished(count, (*before, to_array(held), *after), *rest)
    series = analysis.series | {"bounded": to_tensor(bounded, like)} if has_any(bounds) else analysis.series
    changed = FINISHED_KEYS if setup.mechanisms.random_rotation else RunningClimate.keys()
    memory = analysis.memory | {name: to_tensor(own, like) for name, own in zip(changed, new, strict=False)}
    return Analysis(to_tensor(mean, like), to_tensor(anomalies, like), series, memory, analysis.trace)
