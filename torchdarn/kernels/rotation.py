"""Random mean-preserving rotations, applied as reflections without forming the matrix."""

import math

import numpy as np
from numba import prange
from torch import Tensor

from torchdarn.kernels.bridge import to_array, to_tensor
from torchdarn.kernels.compiling import compiled
from torchdarn.kernels.draws import fill_normal, open_stream
from torchdarn.kernels.simd import LANES, fma, load, load_one, padded, splat, store
from torchdarn.kernels.threads import Threaded
from torchdarn.numerics.draws import Draws


@compiled
def _reflect(rows: np.ndarray, first: int, normal: np.ndarray) -> None:
    """Reflect rows[first:] in the plane with this normal, two vectors of columns at a time."""
    width, square = rows.shape[1], 0.0
    for entry in normal:
        square += entry * entry
    for column in range(0, width, 2 * LANES):
        left, right = splat(0.0), splat(0.0)
        for index in range(len(normal)):
            at, factor = (first + index) * width + column, load_one(normal, index)
            left, right = fma(factor, load(rows, at), left), fma(factor, load(rows, at + LANES), right)
        left, right = left * splat(-2 / square), right * splat(-2 / square)
        for index in range(len(normal)):
            at, factor = (first + index) * width + column, load_one(normal, index)
            store(rows, at, fma(factor, left, load(rows, at)))
            store(rows, at + LANES, fma(factor, right, load(rows, at + LANES)))


@compiled
def _rotate_one(anomalies: np.ndarray, key: int, label: int, out: np.ndarray) -> None:
    members, size = anomalies.shape
    rows, swap = np.zeros((members, 2 * padded((size + 1) // 2))), np.empty(members)
    for member in range(members):
        swap[member] = (member == 0) - 1 / math.sqrt(members)
        for variable in range(size):
            rows[member, variable] = anomalies[member, variable]
    end = members * (members - 1) // 2
    draws = np.empty(end + end % 2)
    fill_normal(open_stream(key, label), draws)
    _reflect(rows, 0, swap)
    for first in range(members - 1, 0, -1):
        normal, square = draws[end - (members - first) : end], 0.0
        end -= len(normal)
        for entry in normal:
            square += entry * entry
        sign = math.copysign(1.0, normal[0])
        normal[0] += sign * math.sqrt(square)
        for variable in range(size):
            rows[first, variable] *= -sign
        _reflect(rows, first, normal)
    _reflect(rows, 0, swap)
    for member in range(members):
        for variable in range(size):
            out[member, variable] = rows[member, variable]


@Threaded
def _rotate(anomalies: np.ndarray, keys: np.ndarray, label: int, out: np.ndarray) -> None:
    for row in prange(len(anomalies)):
        _rotate_one(anomalies[row], keys[row], label, out[row])


def rotate(anomalies: Tensor, draws: Draws, label: int) -> Tensor:
    """Mirrors `filters.inflation.rotate`."""
    out = np.empty(anomalies.shape)
    _rotate(len(out), to_array(anomalies), to_array(draws.keys), label, out)
    return to_tensor(out, anomalies)
