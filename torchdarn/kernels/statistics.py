"""The statistics that every cycle takes of its ensemble."""

import math

import numpy as np
from numba import prange
from torch import Tensor

from torchdarn.kernels.bridge import to_array, to_tensor
from torchdarn.kernels.compiling import compiled
from torchdarn.kernels.matrices import add_scaled, centre, centre_transposed, dot, multiply
from torchdarn.kernels.simd import LANES, load, magnitude, padded, splat, total
from torchdarn.kernels.threads import Threaded


@compiled
def _moments_one(ensemble: np.ndarray, mean: np.ndarray) -> float:
    members, size = ensemble.shape
    anomalies = np.zeros((members, padded(size)))
    centre(ensemble, mean, anomalies)
    return math.sqrt(dot(anomalies, 0, anomalies, 0, anomalies.size) / (size * max(members - 1, 1)))


@Threaded
def _moments(ensemble: np.ndarray, mean: np.ndarray, spread: np.ndarray) -> None:
    for row in prange(len(ensemble)):
        spread[row] = _moments_one(ensemble[row], mean[row])


def moments(ensemble: Tensor) -> tuple[Tensor, Tensor]:
    """Mirrors `statistics.moments`."""
    batch, _, size = ensemble.shape
    mean, spread = np.empty((batch, size)), np.empty(batch)
    _moments(batch, to_array(ensemble), mean, spread)
    return to_tensor(mean, ensemble), to_tensor(spread, ensemble)


@compiled
def _scores_one(ensemble: np.ndarray, truth: np.ndarray, ranks: np.ndarray) -> float:
    members, size = ensemble.shape
    width = padded(size)
    errors, below = np.zeros((members, width)), np.zeros(size, np.int64)
    for member in range(members):
        for variable in range(size):
            errors[member, variable] = ensemble[member, variable] - truth[variable]
        for variable in range(size):
            below[variable] += errors[member, variable] < 0
    for rank in below:
        ranks[rank] += 1
    to_truth, between = splat(0.0), splat(0.0)
    for column in range(0, width, LANES):
        for member in range(members):
            error, summed = load(errors, member * width + column), splat(0.0)
            for other in range(member):
                summed = summed + magnitude(error - load(errors, other * width + column))
            to_truth, between = to_truth + magnitude(error), between + summed
    return (total(to_truth) - total(between) / members) / (members * size)


@Threaded
def _scores(ensemble: np.ndarray, truth: np.ndarray, crps: np.ndarray, ranks: np.ndarray) -> None:
    for row in prange(len(ensemble)):
        crps[row] = _scores_one(ensemble[row], truth[row], ranks[row])


def ensemble_scores(ensemble: Tensor, truth: Tensor) -> tuple[Tensor, Tensor]:
    """Mirrors `statistics.ensemble_scores`."""
    batch, members, _ = ensemble.shape
    crps, ranks = np.empty(batch), np.zeros((batch, members + 1))
    _scores(batch, to_array(ensemble), to_array(truth), crps, ranks)
    return to_tensor(crps, ensemble), to_tensor(ranks, ensemble)


@compiled
def _innovation_one(misfits: np.ndarray) -> tuple[float, float, float]:
    members, sensors = misfits.shape
    side = padded(members + 1)
    innovation, observed, gram = np.empty(sensors), np.zeros((sensors, side)), np.empty((side, side))
    centre_transposed(misfits, 1 / math.sqrt(members - 1), innovation, observed)
    squares = 0.0
    for sensor in range(sensors):
        variance = dot(observed, sensor * side, observed, sensor * side, side)
        squares += innovation[sensor] ** 2 / (1 + variance * (1 + 1 / members))
        observed[sensor, members] = innovation[sensor]
    # Eliminating I + SSᵀ from the bordered Gram matrix leaves dᵀ(I + SᵀS)⁻¹d in its corner.
    multiply(observed, True, observed, sensors, gram)
    log_determinant = 0.0
    for pivot in range(members):
        diagonal = max(1 + gram[pivot, pivot], 1.0)
        log_determinant += math.log(diagonal)
        for row in range(pivot + 1, members + 1):
            skip = row // LANES * LANES
            add_scaled(gram, row * side + skip, -gram[pivot, row] / diagonal, gram, pivot * side + skip, side - skip)
    return float(gram[members, members]), log_determinant, squares


@Threaded
def _innovation(misfits: np.ndarray, out: np.ndarray) -> None:
    for row in prange(len(misfits)):
        out[0, row], out[1, row], out[2, row] = _innovation_one(misfits[row])


def innovation_statistics(misfits: Tensor) -> tuple[Tensor, ...]:
    """Mirrors `statistics.innovation_statistics`."""
    out = np.empty((3, len(misfits)))
    _innovation(len(misfits), to_array(misfits), out)
    return tuple(to_tensor(row, misfits) for row in out)
