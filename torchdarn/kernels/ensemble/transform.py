"""The ensemble transform, global and local, without an eigendecomposition."""

import math

import numpy as np
from numba import prange
from torch import Tensor

from torchdarn.analysis.transform import Way, by_products
from torchdarn.kernels.jit.bridge import to_array, to_tensor
from torchdarn.kernels.jit.compiling import compiled
from torchdarn.kernels.jit.simd import LANES, load, padded, splat, store
from torchdarn.kernels.jit.threads import Threaded, workers
from torchdarn.kernels.linalg.matrices import centre, centre_transposed, dot, ensemble_weights, multiply


@compiled
def _observed_anomalies(misfits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    members, sensors = misfits.shape
    innovation, observed = np.empty(sensors), np.zeros((sensors, padded(members)))
    centre_transposed(misfits, -1 / math.sqrt(members - 1), innovation, observed)
    return innovation, observed


@compiled
def transform_one(ensemble: np.ndarray, misfits: np.ndarray, mean: np.ndarray, anomalies: np.ndarray) -> None:
    members, size = ensemble.shape
    side = padded(members)
    innovation, observed = _observed_anomalies(misfits)
    work, weights = np.empty((4, side, side)), np.empty(side)
    transform = work[ensemble_weights(observed, innovation, len(innovation), work, weights)]
    fits = side == members and size % LANES == 0
    before = np.empty((side, size)) if fits else np.zeros((side, padded(size)))
    after = anomalies if fits else np.empty(before.shape)
    centre(ensemble, mean, before)
    multiply(transform, False, before, members, after)
    for member in range(members):
        weight = weights[member] / math.sqrt(members - 1)
        for variable in range(size):
            mean[variable] += weight * before[member, variable]
    for member in range(0 if fits else members):
        for variable in range(size):
            anomalies[member, variable] = after[member, variable]


@Threaded
def _global(ensemble: np.ndarray, misfits: np.ndarray, mean: np.ndarray, anomalies: np.ndarray) -> None:
    for row in prange(len(ensemble)):
        transform_one(ensemble[row], misfits[row], mean[row], anomalies[row])


def global_transform(ensemble: Tensor, misfits: Tensor, way: Way = by_products) -> tuple[Tensor, Tensor]:
    """Mirrors `transform.global_transform`, whose ways all have the same result."""
    batch, _, size = (array := to_array(ensemble)).shape
    mean, anomalies = np.empty((batch, size)), np.empty(array.shape)
    _global(batch, array, to_array(misfits), mean, anomalies)
    return to_tensor(mean, ensemble), to_tensor(anomalies, ensemble)


@compiled
def _local_share(
    ensemble: np.ndarray,
    misfits: np.ndarray,
    neighbours: np.ndarray,
    taper: np.ndarray,
    share: int,
    shares: int,
    mean: np.ndarray,
    anomalies: np.ndarray,
) -> None:
    members, size = ensemble.shape
    side = padded(members)
    innovation, observed = _observed_anomalies(misfits)
    background, before = np.empty(size), np.zeros((size, side))
    centre_transposed(ensemble, 1.0, background, before)
    work, weights = np.empty((4, side, side)), np.empty(side)
    near, near_innovation = np.empty((neighbours.shape[1], side)), np.empty(neighbours.shape[1])
    for variable in range(size * share // shares, size * (share + 1) // shares):
        depth = 0
        for place in range(neighbours.shape[1]):
            if taper[variable, place] > 0:
                sensor, root = neighbours[variable, place], math.sqrt(taper[variable, place])
                near_innovation[depth] = root * innovation[sensor]
                for at in range(0, side, LANES):
                    store(near, depth * side + at, splat(root) * load(observed, sensor * side + at))
                depth += 1
        found = ensemble_weights(near, near_innovation, depth, work, weights)
        mean[variable] = background[variable] + dot(weights, 0, before, variable * side, side) / math.sqrt(members - 1)
        for member in range(members):
            anomalies[member, variable] = dot(work, (found * side + member) * side, before, variable * side, side)


@Threaded
def _local(
    ensemble: np.ndarray,
    misfits: np.ndarray,
    neighbours: np.ndarray,
    taper: np.ndarray,
    shares: int,
    mean: np.ndarray,
    anomalies: np.ndarray,
) -> None:
    for task in prange(len(ensemble) * shares):
        row, share = np.int64(task) // shares, np.int64(task) % shares
        own_taper = taper[row if len(taper) > 1 else 0]
        _local_share(ensemble[row], misfits[row], neighbours, own_taper, share, shares, mean[row], anomalies[row])


def local_transform(
    ensemble: Tensor, misfits: Tensor, neighbours: Tensor, taper: Tensor, way: Way = by_products
) -> tuple[Tensor, Tensor]:
    """Mirrors `transform.local_transform`."""
    batch, _, size = ensemble.shape
    mean, anomalies = np.empty((batch, size)), np.empty(ensemble.shape)
    shares = math.ceil(workers(batch * size) / batch)  # a small batch splits its domain over the threads
    _local(batch * shares, *map(to_array, (ensemble, misfits, neighbours, taper)), shares, mean, anomalies)
    return to_tensor(mean, ensemble), to_tensor(anomalies, ensemble)
