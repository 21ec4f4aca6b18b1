"""Cholesky factors S = UᵀU and their triangular solves, in 4 × 8 register blocks, on sides padded to whole vectors.

A factor is its part above the diagonal, in place of S, and the diagonal by itself.
"""

import math

import numpy as np

from torchdarn.kernels.jit.compiling import compiled
from torchdarn.kernels.jit.simd import LANES, fma, load, load_one, padded, splat, store
from torchdarn.kernels.linalg.matrices import add_scaled, dot


@compiled
def _eliminate(upper: np.ndarray, inverses: np.ndarray, target: np.ndarray, row: int, step: int, start: int) -> None:
    """Solve for the four rows of `target` from `row` on, by Uᵀ if the `step` is 1 and by U if it is -1."""
    side, columns = len(upper), target.shape[1]
    down, across, first, last = (1, side, 0, row) if step > 0 else (-side, 1, row + 1, side)
    origin, stride = row if step > 0 else row * side, step * columns
    own, ahead = origin + row * across, step * across
    for column in range(start, columns, 2 * LANES):
        at, gap = row * columns + column, min(LANES, columns - LANES - column)
        a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = splat(0.0)
        for inner in range(first, last):
            left, right = load(target, inner * columns + column), load(target, inner * columns + column + gap)
            entry = origin + inner * across
            factor = load_one(upper, entry)
            a0, b0 = fma(factor, left, a0), fma(factor, right, b0)
            factor = load_one(upper, entry + down)
            a1, b1 = fma(factor, left, a1), fma(factor, right, b1)
            factor = load_one(upper, entry + 2 * down)
            a2, b2 = fma(factor, left, a2), fma(factor, right, b2)
            factor = load_one(upper, entry + 3 * down)
            a3, b3 = fma(factor, left, a3), fma(factor, right, b3)
        factor = load_one(inverses, row)
        a0, b0 = (load(target, at) - a0) * factor, (load(target, at + gap) - b0) * factor
        factor = load_one(upper, own + down)
        a1, b1 = fma(factor, a0, a1), fma(factor, b0, b1)
        factor = load_one(upper, own + 2 * down)
        a2, b2 = fma(factor, a0, a2), fma(factor, b0, b2)
        factor = load_one(upper, own + 3 * down)
        a3, b3 = fma(factor, a0, a3), fma(factor, b0, b3)
        factor = load_one(inverses, row + step)
        a1, b1 = (load(target, at + stride) - a1) * factor, (load(target, at + stride + gap) - b1) * factor
        factor = load_one(upper, own + ahead + 2 * down)
        a2, b2 = fma(factor, a1, a2), fma(factor, b1, b2)
        factor = load_one(upper, own + ahead + 3 * down)
        a3, b3 = fma(factor, a1, a3), fma(factor, b1, b3)
        factor = load_one(inverses, row + 2 * step)
        a2, b2 = (load(target, at + 2 * stride) - a2) * factor, (load(target, at + 2 * stride + gap) - b2) * factor
        factor = load_one(upper, own + 2 * ahead + 3 * down)
        a3, b3 = fma(factor, a2, a3), fma(factor, b2, b3)
        factor = load_one(inverses, row + 3 * step)
        a3, b3 = (load(target, at + 3 * stride) - a3) * factor, (load(target, at + 3 * stride + gap) - b3) * factor
        for offset, (a, b) in enumerate(((a0, b0), (a1, b1), (a2, b2), (a3, b3))):
            store(target, at + offset * stride, a)
            store(target, at + offset * stride + gap, b)


@compiled
def factorise(matrix: np.ndarray, added: np.ndarray, diagonal: np.ndarray, inverses: np.ndarray) -> None:
    """Of `matrix` with `added` on its diagonal. All of `inverses`, those of the diagonal, are NaN if it fails."""
    side, failed = len(matrix), False
    for row in range(0, side, LANES):
        a0 = a1 = a2 = a3 = splat(0.0)
        for at in range(row, row * side, side):
            above = load(matrix, at)
            a0, a1 = fma(load_one(matrix, at), above, a0), fma(load_one(matrix, at + 1), above, a1)
            a2, a3 = fma(load_one(matrix, at + 2), above, a2), fma(load_one(matrix, at + 3), above, a3)
        for offset, summed in enumerate((a0, a1, a2, a3)):
            at = (row + offset) * side + row
            store(matrix, at, load(matrix, at) - summed)
        for pivot in range(row, row + LANES):
            square, at = matrix[pivot, pivot] + added[pivot], pivot * side + row
            failed |= not square > 0
            diagonal[pivot] = math.sqrt(square)
            inverses[pivot] = 1 / diagonal[pivot]
            store(matrix, at, load(matrix, at) * splat(inverses[pivot]))
            for later in range(pivot + 1, row + LANES):
                add_scaled(matrix, later * side + row, -matrix[pivot, later], matrix, at, LANES)
        for pivot in range(row, row + LANES):
            for earlier in range(row, pivot + 1):
                matrix[pivot, earlier] = 0.0
        _eliminate(matrix, inverses, matrix, row, np.int64(1), row + LANES)
    for row in range(side * failed):
        inverses[row] = np.nan


@compiled
def solve(upper: np.ndarray, inverses: np.ndarray, target: np.ndarray, step: int) -> None:
    """`target` becomes U⁻ᵀ target if the `step` is 1, and U⁻¹ target if it is -1."""
    for row in range(0, len(upper), LANES):
        _eliminate(upper, inverses, target, row if step > 0 else len(upper) - 1 - row, np.int64(step), np.int64(0))


@compiled
def whiten(upper: np.ndarray, inverses: np.ndarray, vector: np.ndarray) -> None:
    """`vector` becomes U⁻ᵀ vector."""
    side = len(upper)
    for row in range(side):
        block, value = row // LANES * LANES, vector[row] * inverses[row]
        add_scaled(vector, block, -value, upper, row * side + block, side - block)
    for row in range(side):
        vector[row] *= inverses[row]


@compiled
def solve_vector(upper: np.ndarray, inverses: np.ndarray, vector: np.ndarray) -> None:
    """`vector` becomes S⁻¹ vector."""
    side = len(upper)
    whiten(upper, inverses, vector)
    for row in range(side - 1, -1, -1):
        block = row // LANES * LANES
        vector[row] = (vector[row] - dot(upper, row * side + block, vector, block, side - block)) * inverses[row]


@compiled
def padded_copy(matrix: np.ndarray) -> np.ndarray:
    rows, columns = matrix.shape
    out = np.zeros((padded(rows), padded(columns)))
    for row in range(rows):
        for column in range(columns):
            out[row, column] = matrix[row, column]
    return out


@compiled
def transposed_copy(matrix: np.ndarray) -> np.ndarray:
    """Padded."""
    rows, columns = matrix.shape
    out = np.zeros((padded(columns), padded(rows)))
    for column in range(columns):
        for row in range(rows):
            out[column, row] = matrix[row, column]
    return out


@compiled
def sparse_product(slopes: np.ndarray, places: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """J times the matrix, padded, for the Jacobian that has these `slopes` [sensor, place] in these places."""
    columns = matrix.shape[1]
    out, whole = np.zeros((padded(len(slopes)), padded(columns))), columns // LANES * LANES
    for sensor in range(len(slopes)):
        for place in range(slopes.shape[1]):
            slope, row = slopes[sensor, place], places[sensor, place]
            if slope != 0:
                add_scaled(out, sensor * out.shape[1], slope, matrix, row * columns, whole)
                for column in range(whole, columns):
                    out[sensor, column] += slope * matrix[row, column]
    return out


@compiled
def project_covariance(slopes: np.ndarray, places: np.ndarray, cross: np.ndarray) -> np.ndarray:
    """J C Jᵀ from `cross`, J C. Only what `factorise` reads is right."""
    if slopes.shape[1] > 1:
        return sparse_product(slopes, places, transposed_copy(cross))
    out = np.zeros((len(cross), len(cross)))
    for row in range(len(slopes)):
        for column in range(row, len(slopes)):
            out[row, column] = cross[row, np.uint64(places[column, 0])] * slopes[column, 0]
    return out


@compiled
def linearise(covariance: np.ndarray, slopes: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, ...]:
    """J C, and the factor of J C Jᵀ + I: its upper part, and its diagonal above the inverses of that."""
    cross = sparse_product(slopes, places, covariance)
    upper, diagonals = project_covariance(slopes, places, cross), np.empty((2, len(cross)))
    for row in range(len(cross)):
        diagonals[0, row] = 1.0
    factorise(upper, diagonals[0], diagonals[0], diagonals[1])
    return cross, upper, diagonals


@compiled
def pull_back(slopes: np.ndarray, places: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    """out = Jᵀ weights."""
    for variable in range(len(out)):
        out[variable] = 0.0
    for sensor in range(len(slopes)):
        for place in range(slopes.shape[1]):
            out[places[sensor, place]] += weights[sensor] * slopes[sensor, place]


@compiled
def innovation_of(slopes: np.ndarray, places: np.ndarray, misfit: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """misfit + J shift, padded."""
    out = np.zeros(padded(len(slopes)))
    for sensor in range(len(slopes)):
        summed = 0.0
        for place in range(slopes.shape[1]):
            summed += slopes[sensor, place] * shift[places[sensor, place]]
        out[sensor] = misfit[sensor] + summed
    return out
