"""Moment matching along each observation's own direction. The operator is called between these kernels."""

import math

import numpy as np
import torch
from numba import prange
from torch import Tensor

from torchdarn.filters.guarded_map.gauss_newton import Surrogates
from torchdarn.filters.guarded_map.moment_matching import (
    BROAD,
    FLANK,
    LEAST_PRECISION,
    LEAST_VARIANCE,
    LEAST_WEAK_PRECISION,
    MOST_PRECISION,
    PASSES,
    POINTS,
    REACH,
)
from torchdarn.kernels.jit.bridge import Arrays, to_array, to_tensor
from torchdarn.kernels.jit.compiling import compiled
from torchdarn.kernels.jit.simd import padded
from torchdarn.kernels.jit.threads import Threaded
from torchdarn.kernels.linalg.factors import (
    factorise,
    project_covariance,
    pull_back,
    solve,
    solve_vector,
    sparse_product,
)
from torchdarn.kernels.linalg.scalars import clamp, if_finite, minimum
from torchdarn.observations.pattern import Pattern

_SPACING = 2 * REACH / (POINTS - 1)
_UNDERFLOW = 1400.0  # in Φ: a piece this much worse than the best has no weight


@Threaded
def fill_curved(
    places: np.ndarray,
    slopes: np.ndarray,
    anomalies: np.ndarray,
    misfits: np.ndarray,
    misfit: np.ndarray,
    share: float,
    curved: np.ndarray,
    cost: np.ndarray,
) -> None:
    members = anomalies.shape[1]
    linear = np.empty(members)
    for domain in prange(len(cost)):
        own, cost[domain] = places[domain % len(places)], 0.0
        for sensor in range(misfit.shape[1]):
            for member in range(members):
                linear[member] = 0.0
            for place in range(slopes.shape[2]):
                slope, variable = slopes[domain, sensor, place], np.uint64(own[sensor, place])
                for member in range(members * (slope != 0)):
                    linear[member] += slope * anomalies[domain, member, variable]
            missed = explained = 0.0
            for member in range(members):
                missed += (misfits[domain, member, sensor] + linear[member] - misfit[domain, sensor]) ** 2
                explained += linear[member] ** 2
            curved[domain, sensor] = not missed < share * (members + explained)
            cost[domain] += misfit[domain, sensor] ** 2


def find_curved_sensors(
    pattern: Pattern, slopes: Tensor, anomalies: Tensor, misfits: Tensor, misfit: Tensor, share: float
) -> tuple[Tensor, Tensor]:
    """Mirrors `moment_matching.find_curved_sensors`."""
    given = list(map(to_array, (pattern.places, slopes, anomalies, misfits, misfit)))
    curved, cost = np.empty(given[-1].shape, np.bool_), np.empty(len(given[-1]))
    fill_curved(len(cost), *given, share, curved, cost)
    return torch.from_numpy(curved), to_tensor(cost, slopes)


@Threaded
def _directions(
    covariance: np.ndarray, places: np.ndarray, slopes: np.ndarray, rows: np.ndarray, lines: np.ndarray
) -> None:
    for domain in prange(len(slopes)):
        own = places[domain % len(places)]
        cross = sparse_product(slopes[domain], own, covariance[domain])
        for sensor in range(slopes.shape[1]):
            variance = 0.0
            for place in range(slopes.shape[2]):
                variance += cross[sensor, own[sensor, place]] * slopes[domain, sensor, place]
            for place in range(slopes.shape[2]):
                scale, seen = 1 / math.sqrt(variance), variance > 0
                rows[domain, sensor, place] = slopes[domain, sensor, place] * scale if seen else 0.0
                lines[domain, sensor, place] = cross[sensor, own[sensor, place]] * scale if seen else 0.0


def find_directions(covariance: Tensor, pattern: Pattern, slopes: Tensor) -> tuple[Tensor, Tensor]:
    """Mirrors `moment_matching.find_directions`."""
    rows, lines = np.empty(slopes.shape), np.empty(slopes.shape)
    _directions(len(rows), to_array(covariance), to_array(pattern.places), to_array(slopes), rows, lines)
    return to_tensor(rows, slopes), to_tensor(lines, slopes)


@compiled
def _posterior(
    profiles: np.ndarray, sensor: int, mean: float, variance: float, weak: bool, pieces: np.ndarray
) -> tuple[float, float, float, float]:
    cost, mode_square, prior = math.inf, math.nan, 1 / variance
    for piece in range(len(pieces)):
        start, misfit = piece * _SPACING - REACH, profiles[piece, sensor]
        slope = (profiles[piece + 1, sensor] - misfit) * (1 / _SPACING)
        own = 1 / (prior + slope * slope)
        level = weak and own > _SPACING**2
        ahead = _SPACING / 2 if level else clamp(((mean - start) * prior - slope * misfit) * own, 0.0, _SPACING)
        square, width = (misfit + slope * ahead) ** 2, minimum(own, _SPACING**2 / 6)
        height = (start + ahead - mean) ** 2 * prior + square
        pieces[piece, 0], pieces[piece, 1], pieces[piece, 2] = start + ahead, height, width
        pieces[piece, 3] = 0.0 if level else width
        if height < cost or height != height:
            cost, mode_square = height, square
    mass = moment = spread = 0.0
    for piece in range(len(pieces)):
        excess = pieces[piece, 1] - cost
        weight = pieces[piece, 1] = 0.0 if excess > _UNDERFLOW else math.sqrt(pieces[piece, 2]) * math.exp(-excess / 2)
        mass, moment = mass + weight, moment + weight * pieces[piece, 0]
    for piece in range(len(pieces)):
        spread += pieces[piece, 1] * ((pieces[piece, 0] - moment / mass) ** 2 + pieces[piece, 3])
    return moment / mass, spread / mass, cost, mode_square


@compiled
def _inverse_diagonal(upper: np.ndarray, inverses: np.ndarray) -> np.ndarray:
    side = len(upper)
    root, diagonal = np.zeros((side, side)), np.zeros(side)
    for row in range(side):
        root[row, row] = 1.0
    solve(upper, inverses, root, np.int64(1))
    for row in range(side):
        for column in range(side):
            diagonal[column] += root[row, column] ** 2
    return diagonal


@Threaded
def _match_moments(
    given: Arrays, places: np.ndarray, curved: np.ndarray, weak: bool, out: Arrays, flags: Arrays
) -> None:
    covariance, directions, profiles = given
    control, rows, values, cost, square = out
    replaced, any_curved, multimodal = flags
    sensors, pieces = curved.shape[1], np.empty((POINTS - 1, 4))
    side, least = padded(sensors), LEAST_WEAK_PRECISION if weak else LEAST_PRECISION
    mean, variance, noise, diagonal, inverses = (
        np.empty(side),
        np.empty(side),
        np.empty(side),
        np.empty(side),
        np.empty(side),
    )
    for domain in prange(len(curved)):
        own, profile, weights = places[domain % len(places)], profiles[domain], np.zeros(side)
        cross = sparse_product(directions[domain], own, covariance[domain])
        for sensor in range(side):
            mean[sensor], variance[sensor], noise[sensor] = 0.0, 1.0, 1.0
        for turn in range(PASSES):
            for sensor in range(sensors):
                centre, spread, height, fit = _posterior(profile, sensor, mean[sensor], variance[sensor], weak, pieces)
                noise[sensor] = 1 / clamp(1 / spread - 1 / variance[sensor], least, MOST_PRECISION)
                weights[sensor] = centre + (centre - mean[sensor]) * noise[sensor] / variance[sensor]
                values[domain, sensor], cost[domain, sensor], square[domain, sensor] = weights[sensor], height, fit
                replaced[domain, sensor] = curved[domain, sensor] and spread > BROAD
            upper = project_covariance(directions[domain], own, cross)
            factorise(upper, noise, diagonal, inverses)
            solve_vector(upper, inverses, weights)
            if turn + 1 < PASSES:
                pivots = _inverse_diagonal(upper, inverses)
                for sensor in range(sensors):
                    mean[sensor] = values[domain, sensor] - weights[sensor] / pivots[sensor]
                    variance[sensor] = clamp(1 / pivots[sensor] - noise[sensor], LEAST_VARIANCE, 1.0)
        pull_back(directions[domain], own, weights, control[domain])
        for variable in range(control.shape[1]):
            control[domain, variable] = if_finite(control[domain, variable], 0.0)
        any_curved[domain] = multimodal[domain] = False
        for sensor in range(sensors):
            root, far = 1 / math.sqrt(noise[sensor]), POINTS - 2 - FLANK
            values[domain, sensor] *= root
            for place in range(rows.shape[2]):
                rows[domain, sensor, place] = directions[domain, sensor, place] * root
            slope = profile[FLANK + 1, sensor] - profile[FLANK, sensor]
            any_curved[domain] |= curved[domain, sensor]
            multimodal[domain] |= (
                replaced[domain, sensor] and slope * (profile[far + 1, sensor] - profile[far, sensor]) < 0
            )


def match_moments(
    covariance: Tensor, pattern: Pattern, directions: Tensor, profiles: Tensor, curved: Tensor, weak: bool
) -> tuple[Tensor, Surrogates]:
    """Mirrors `moment_matching.match_moments`."""
    given, count = (to_array(covariance), to_array(directions), to_array(profiles)), len(curved)
    out = tuple(np.empty(shape) for shape in (covariance.shape[:2], directions.shape, *[curved.shape] * 3))
    flags = tuple(np.empty(shape, np.bool_) for shape in (curved.shape, count, count))
    _match_moments(count, given, to_array(pattern.places), to_array(curved), weak, out, flags)
    control, rows, values, cost, square = (to_tensor(own, profiles) for own in out)
    replaced, any_curved, multimodal = map(torch.from_numpy, flags)
    return control, Surrogates(replaced, rows, values, any_curved, multimodal, cost, square)
