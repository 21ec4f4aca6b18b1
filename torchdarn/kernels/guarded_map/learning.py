"""All that `guarded_map` learns from one update. Each part names the torch function that it mirrors."""

import math
from typing import Any

import numpy as np
from numba import prange
from torch import Tensor

from torchdarn.kernels.guarded_map.square_root import variances_of
from torchdarn.kernels.jit.bridge import optional, to_array, to_tensor
from torchdarn.kernels.jit.compiling import compiled
from torchdarn.kernels.jit.threads import Threaded
from torchdarn.kernels.linalg.scalars import LARGEST, clamp, if_finite, minimum, unless_nan
from torchdarn.numerics import constants

_LOG_GAINS = tuple(map(math.log, constants.GAINS))
_OF_NOISE = "last_innovation", "last_noise_share", "noise_sums"
LEARNED = "doubt", "allowance", "rate", "log_gain", "strain", "widening", *_OF_NOISE, "half_width", "width_slope_square"
_OF_REGIONS = "chi_square", "expected", "width_slope", "guard_weight", "iterations"
_OF_POINTS = "increment", "freedom", "information", "surprise", "prior_variance"
_SERIES = "iterations", "guard_weight", "widening", "inflation", "half_width"
_ALL_PRESENT = np.empty((0, 0), np.bool_)


@compiled
def _mean(values: np.ndarray) -> float:
    total = 0.0
    for at in range(len(values)):
        total += values[at]
    return total / len(values)


@compiled
def _weighed(doubt: float, allowance: float, chi_square: float, expected: float, lost: bool) -> tuple[float, float]:
    """`trust.weighed`."""
    weight = (1 - 1 / constants.ALTERNATIVE) / 2
    doubt = clamp(doubt + weight * chi_square - expected * (math.log(constants.ALTERNATIVE) / 2), 0.0, math.inf)
    if lost or not doubt < constants.CONVICTION + weight * allowance:
        return math.inf, 0.0
    return doubt, allowance * constants.FADING


@compiled
def _learn_noise(row: int, misfits: Any, present: np.ndarray, alarmed: bool, old: Any, new: Any) -> None:
    """`noise_scale.learned`."""
    (now, before), (last_innovation, last_share, last_sums), (innovation, share, sums) = misfits, old, new
    members, sensors = now.shape[1:]
    mean, variance, mean_before, variance_before = (
        np.empty(sensors),
        np.empty(sensors),
        np.empty(sensors),
        np.empty(sensors),
    )
    products, weights, squares, persistent = np.zeros(sensors), 0.0, 0.0, 0.0
    variances_of(now[row], mean, variance)
    variances_of(before[row], mean_before, variance_before)
    for member in range(members):
        for at in range(sensors):
            products[at] += (before[row, member, at] - mean_before[at]) * (now[row, member, at] - mean[at])
    for at in range(sensors):
        own, largest = unless_nan(1 / (1 + variance[at]), 0.0), constants.LARGEST_INNOVATION
        value = innovation[row, at] = clamp(unless_nan(mean[at] * math.sqrt(own), 0.0), -largest, largest)
        survival = clamp(if_finite(products[at] / (members - 1) / variance_before[at], 0.0), -1.0, 1.0)
        survival *= math.sqrt(last_share[row, at] * own)
        precision = 0.0 if alarmed else 1 / (2 * survival**2 + 1)
        weights, squares = weights + precision * survival**2, squares + precision * (survival * value) ** 2
        persistent += precision * survival * value * last_innovation[row, at]
        share[row, at] = 0.0 if alarmed or (len(present) and not present[row, at]) else own
    for at, value in enumerate((weights, squares, persistent)):
        sums[row, at] = last_sums[row, at] * (1 - 1 / constants.NOISE_MEMORY) + value


@compiled
def _inflate(
    anomalies: np.ndarray,
    log_gain: np.ndarray,
    increment: np.ndarray,
    ceiling: np.ndarray,
    doubted: bool,
    out: np.ndarray,
) -> float:
    """`Tuning.inflated`."""
    members, size = anomalies.shape
    factors, variances = np.empty(size), np.empty(size)
    variances_of(anomalies, factors, variances)
    for at in range(size):
        excess = unless_nan(math.exp(log_gain[at]) * increment[at] / (members - 1), math.inf) if doubted else 0.0
        room = math.sqrt(clamp(if_finite(ceiling[at] / variances[at], 1.0), 1.0, math.inf))
        factors[at] = min(1 + excess, constants.LARGEST_INFLATION, room)
    for member in range(members):
        for at in range(size):
            out[member, at] = anomalies[member, at] * factors[at]
    return _mean(factors)


@compiled
def _next_width(
    width: float, square: float, slope: float, rate: float, lost: float, widths: Any
) -> tuple[float, float]:
    """A part of `Tuning.learned`."""
    narrowest, widest, drift, extent = widths
    slope /= width**2
    new_square = square + (slope**2 - square) / constants.SLOPE_MEMORY if square > 0 else slope**2
    step = rate * (slope / math.sqrt(new_square) + drift - constants.LOST_DRIFT * lost)
    stride = clamp(width * (2 / extent), 1.0, constants.LONGEST_STRIDE)
    return if_finite(clamp(width * math.exp(step * stride), narrowest, widest), width), if_finite(new_square, square)


@compiled
def _next_strain(strain: float, surprise: float, doubted: bool) -> tuple[float, float]:
    """`widening.strained`."""
    slack = constants.SLACK_OVER if strain > constants.LEVEL else constants.SLACK
    strain += unless_nan(minimum(surprise, constants.FAILED) - slack, 1 - constants.SLACK)
    strain = clamp(strain, 0.0, constants.LEVEL + doubted * constants.LARGEST_SHARE / constants.SHARE_OF_STRAIN)
    return strain, constants.SHARE_OF_STRAIN * max(strain - constants.LEVEL, 0.0)


@Threaded
def fill_learned(
    found: Any, forecast: Any, regions: Any, widths: Any, strains: bool, old: Any, new: Any, out: Any
) -> None:
    chi_square, expected, slope, guard_weight, iterations = found[:5]
    increment, freedom, information, surprise, ceiling, anomalies, scanned = found[5:]
    misfits, present, variances, climate = forecast
    doubt, allowance, rate, log_gain, strain, widening = old[:6]
    (owners, windows), (inflated, series) = regions, out
    for row in prange(len(doubt)):
        alarmed, curved, count = False, False, len(windows)
        for region in range(count):
            alarmed, curved = alarmed or guard_weight[row, region] > 0, curved or scanned[row, region]
        sums = count * _mean(chi_square[row]), count * _mean(expected[row])
        new[0][row], new[1][row] = _weighed(doubt[row], allowance[row], sums[0], sums[1], alarmed or curved)
        doubted, pace = new[0][row] == math.inf, rate[row, 0]
        new[2][row, 0] = pace + doubted * (constants.LAST_RATE - pace) / constants.SETTLING
        if len(misfits[0]):
            _learn_noise(row, misfits, present, alarmed, old[6:9], new[6:9])
        series[0, row], series[1, row] = _mean(iterations[row]), _mean(guard_weight[row])
        series[2, row] = _mean(widening[row])
        if len(inflated):
            series[3, row] = _inflate(
                anomalies[row], log_gain[row], increment[row], ceiling[row], doubted, inflated[row]
            )
        for at in range(len(owners)):
            score = if_finite((increment[row, at] - freedom[row, at]) / (2 * math.sqrt(information[row, at])), 0.0)
            step = pace * clamp(score, -constants.LARGEST_STEP, constants.LARGEST_STEP)
            step += constants.ALARM_STEP * (guard_weight[row, owners[at]] > 0)
            gain = log_gain[row, at]
            new[3][row, at] = clamp(gain + step, _LOG_GAINS[0], _LOG_GAINS[1]) if doubted else gain
            kept = strain[row, at], widening[row, at]
            new[4][row, at], new[5][row, at] = _next_strain(kept[0], surprise[row, at], doubted) if strains else kept
        if len(old[9]):
            series[4, row] = _mean(old[9][row])
            for region in range(count):
                lost, kept = 0.0, (old[9][row, region], old[10][row, region])
                for place in range(windows.shape[1]):
                    at = windows[region, place]
                    lost += clamp(unless_nan(variances[row, at] / climate[row, at], 0.0), -LARGEST, 1.0)
                moved = _next_width(kept[0], kept[1], slope[row, region], pace, lost / windows.shape[1], widths)
                new[9][row, region], new[10][row, region] = moved if doubted else kept


def settings_of(learner: Any, size: int) -> tuple[Any, ...]:
    """The arguments of `fill_learned` that never change."""
    widths, tiles = learner.tuning.widths, learner.partition.tiles
    limits = (0.0,) * 4 if widths is None else (widths.narrowest, widths.widest, widths.drift, widths.extent)
    if learner.partition.count == 1:
        regions = np.zeros(size, np.int64), np.arange(size).reshape(1, -1)
    else:
        regions = to_array(tiles.owners), to_array(tiles.variables)
    return regions, tuple(map(float, limits)), learner.strains


def places_of_series(learner: Any) -> list[tuple[str, int]]:
    left_out = {"inflation": not learner.inflates, "half_width": learner.tuning.widths is None}
    return [(name, place) for place, name in enumerate(_SERIES) if not left_out.get(name)]


def observed_by(forecast: Any) -> tuple[Any, np.ndarray]:
    """The misfits of the members now and at the start of the window, and which sensors are present."""
    observed, misfits = forecast.observed, (optional(None, 3),) * 2
    if not observed.operator.is_skewed:
        misfits = to_array(forecast.misfits), to_array(observed.misfit(forecast.memory["start_ensemble"]))
    return misfits, _ALL_PRESENT if observed.present is None else to_array(observed.present)


def learned(
    learner: Any, forecast: Any, variances: Tensor, climate: Tensor, found: dict[str, Tensor]
) -> tuple[Tensor, dict[str, Tensor], dict[str, Tensor]]:
    """Mirrors `updates.learning.learned`."""
    given = tuple(to_array(found[name]) for name in (*_OF_REGIONS, *_OF_POINTS, "anomalies", "scanned"))
    memory, (count, _, size) = forecast.memory, given[-2].shape
    old = tuple(optional(memory.get(name), 2) for name in LEARNED)
    new, series = tuple(np.empty(own.shape) for own in old), np.empty((len(_SERIES), count))
    inflated = np.empty(given[-2].shape) if learner.inflates else optional(None, 3)
    about = *observed_by(forecast), to_array(variances), to_array(climate)
    fill_learned(count, given, about, *settings_of(learner, size), old, new, (inflated, series))
    changed = memory.keys() - _OF_NOISE if forecast.observed.operator.is_skewed else memory.keys()
    return (
        to_tensor(inflated, variances) if learner.inflates else found["anomalies"],
        memory | {name: to_tensor(own, variances) for name, own in zip(LEARNED, new, strict=True) if name in changed},
        {name: to_tensor(series[place], variances) for name, place in places_of_series(learner)},
    )
