"""Random mean-preserving rotations, applied as reflections without forming the matrix.

A strip of variables goes through all reflections while it is in the cache. No variable's bits depend on the others.
"""

import math

import numpy as np
from numba import prange
from torch import Tensor

from torchdarn.kernels.ensemble.draws import fill_normal, open_stream
from torchdarn.kernels.jit.bridge import to_array, to_tensor
from torchdarn.kernels.jit.compiling import compiled, inlined
from torchdarn.kernels.jit.simd import LANES, Lanes, fma, load, load_one, splat, store
from torchdarn.kernels.jit.threads import Threaded, workers
from torchdarn.numerics.draws import Draws

_STRIP = 5 * LANES  # two sets of five vectors fit the registers
_SHARED_FROM = 2048  # variables; each thread draws the reflections for itself


@compiled
def _reflections(members: int, key: int, label: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Reflection k acts on the rows from k on. Returns their normals end to end, -2 over their squares, and the signs
    that row k takes before it. Reflection 0 swaps the first axis with the direction of the mean."""
    count = members * (members - 1) // 2
    normals, scales, signs = np.empty(members + count + count % 2), np.empty(members), np.empty(members)
    fill_normal(open_stream(key, label), normals[members:])
    for member in range(members):
        normals[member] = (member == 0) - 1 / math.sqrt(members)
    start = 0
    for first in range(members):
        end, signs[first] = start + members - first, 1.0
        if first:
            square = 0.0
            for at in range(start, end):
                square += normals[at] * normals[at]
            signs[first] = -math.copysign(1.0, normals[start])
            normals[start] -= signs[first] * math.sqrt(square)
        square = 0.0
        for at in range(start, end):
            square += normals[at] * normals[at]
        scales[first], start = -2 / square, end
    return normals, scales, signs


@inlined
def _row(rows: np.ndarray, at: int) -> tuple[Lanes, ...]:
    return load(rows, at), load(rows, at + 4), load(rows, at + 8), load(rows, at + 12), load(rows, at + 16)


@inlined
def _put(rows: np.ndarray, at: int, row: tuple[Lanes, ...]) -> None:
    store(rows, at, row[0])
    store(rows, at + 4, row[1])
    store(rows, at + 8, row[2])
    store(rows, at + 12, row[3])
    store(rows, at + 16, row[4])


@inlined
def _times(factor: Lanes, row: tuple[Lanes, ...]) -> tuple[Lanes, ...]:
    return factor * row[0], factor * row[1], factor * row[2], factor * row[3], factor * row[4]


@inlined
def _plus(factor: Lanes, row: tuple[Lanes, ...], to: tuple[Lanes, ...]) -> tuple[Lanes, ...]:
    a, b, c, d, e = row
    return (
        fma(factor, a, to[0]),
        fma(factor, b, to[1]),
        fma(factor, c, to[2]),
        fma(factor, d, to[3]),
        fma(factor, e, to[4]),
    )


@compiled
def _turn_strip(
    source: np.ndarray,
    factor: float,
    out: np.ndarray,
    column: int,
    rows: np.ndarray,
    normals: np.ndarray,
    scales: np.ndarray,
    signs: np.ndarray,
) -> None:
    """The swap, the reflections from the last to the first, and the swap again. `rows` is room for the strip.

    The pass that applies one reflection also takes the products with the normal of the next.
    """
    members, size = source.shape
    nothing = splat(0.0), splat(0.0), splat(0.0), splat(0.0), splat(0.0)
    products = nothing
    for member in range(members):
        products = _plus(
            load_one(normals, member), _times(splat(factor), _row(source, member * size + column)), products
        )
    moves = _times(load_one(scales, 0), products)
    for member in range(members):
        _put(
            rows,
            member * _STRIP,
            _plus(load_one(normals, member), moves, _times(splat(factor), _row(source, member * size + column))),
        )
    start = members * (members + 1) // 2
    for first in range(members - 1, -1, -1):
        applied, start = start, start - (members - first)
        row = _times(load_one(signs, first), _row(rows, first * _STRIP))
        _put(rows, first * _STRIP, row)
        products = _plus(load_one(normals, start), row, nothing)
        for index in range(members - first - 1):
            at = (first + 1 + index) * _STRIP
            row = _plus(load_one(normals, applied + index), moves, _row(rows, at))
            _put(rows, at, row)
            products = _plus(load_one(normals, start + 1 + index), row, products)
        moves = _times(load_one(scales, first), products)
    for member in range(members):
        _put(out, member * out.shape[1] + column, _plus(load_one(normals, member), moves, _row(rows, member * _STRIP)))


@compiled
def _rotate_part(
    anomalies: np.ndarray, factor: float, key: int, label: int, first: int, last: int, out: np.ndarray
) -> None:
    members, direct = len(anomalies), anomalies.flags.c_contiguous and out.flags.c_contiguous
    normals, scales, signs = _reflections(members, key, label)
    rows, strip = np.empty((members, _STRIP)), np.zeros((members, _STRIP))
    for column in range(first, last, _STRIP):
        width = min(last - column, _STRIP)
        if direct and width == _STRIP:
            _turn_strip(anomalies, factor, out, column, rows, normals, scales, signs)
            continue
        for member in range(members):
            for variable in range(width):
                strip[member, variable] = anomalies[member, column + variable]
        _turn_strip(strip, factor, strip, np.int64(0), rows, normals, scales, signs)
        for member in range(members):
            for variable in range(width):
                out[member, column + variable] = strip[member, variable]


@compiled
def rotate_one(anomalies: np.ndarray, factor: float, key: int, label: int, out: np.ndarray) -> None:
    """One experiment's, [member, state]. `out` may be `anomalies` itself."""
    _rotate_part(anomalies, factor, key, label, np.int64(0), anomalies.shape[1], out)


@Threaded
def _rotate(anomalies: np.ndarray, factor: float, keys: np.ndarray, label: int, shares: int, out: np.ndarray) -> None:
    size = anomalies.shape[2]
    for task in prange(len(anomalies) * shares):
        row, share = np.int64(task) // shares, np.int64(task) % shares
        first, last = size * share // shares, size * (share + 1) // shares
        _rotate_part(anomalies[row], factor, keys[row], label, first, last, out[row])


def rotate(anomalies: Tensor, draws: Draws, label: int, factor: float = 1.0) -> Tensor:
    """Mirrors `inflation.rotate`."""
    batch, _, size = (array := to_array(anomalies)).shape
    out, shares = np.empty(array.shape), 1 if size < _SHARED_FROM else workers(size)
    _rotate(batch * shares, array, float(factor), to_array(draws.keys), label, shares, out)
    return to_tensor(out, anomalies)
