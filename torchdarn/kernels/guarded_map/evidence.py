"""What an innovation says about the covariance: the scoring of tapers and inflation. Mirrors `Evidence.of`."""

import math

import numpy as np

from torchdarn.analysis.adaptive.evidence import LARGEST_SQUARE
from torchdarn.analysis.adaptive.noise_scale import CAUTION, NOISE_SCALES, PLAINLY_OFF, TOLERATED
from torchdarn.kernels.jit.compiling import compiled
from torchdarn.kernels.linalg.factors import padded_copy, solve, whiten
from torchdarn.kernels.linalg.matrices import add_scaled, dot, multiply
from torchdarn.kernels.linalg.scalars import clamp, if_finite, maximum, minimum


@compiled
def noise_factor(sums: np.ndarray, share: float) -> float:
    """Mirrors `noise_scale.noise_factor`, within the limits that `judge` sets by the noise's `share`."""
    excess, persistent = sums[1] / sums[0] - 1, sums[2] / sums[0]
    cautious = clamp(excess - maximum(persistent, CAUTION * persistent), 0.0, math.inf)
    error = cautious if excess > 0 else excess - persistent
    plain = abs(error) > clamp(PLAINLY_OFF / math.sqrt(sums[0]), TOLERATED, math.inf)
    return clamp(1 + error, 1 + (NOISE_SCALES[0] - 1) * share, 1 + (NOISE_SCALES[1] - 1) * share) if plain else 1.0


@compiled
def pool(terms: np.ndarray, taper: np.ndarray, domain: int, out: np.ndarray) -> None:
    """Into `out[:4, domain]`. The fourth row of `terms` is 1, and so gives the sum of the weights."""
    size, side = out.shape[2], terms.shape[1]
    sums, scales = np.zeros((8, side)), np.zeros(side)
    if len(taper):
        weights = np.zeros((side, side))
        for row in range(size):
            for column in range(size):
                weights[row, column] = math.sqrt(math.sqrt(clamp(taper[domain, row, column], 0.0, math.inf)))
            for column in range(size):
                scales[column] += taper[domain, row, column]
        multiply(terms, False, weights, size, sums)
    else:
        for term in range(6):
            sums[term, 0] = dot(terms, term * side, terms, 3 * side, side)
    for variable in range(size):
        at, scale = (variable, scales[variable] / sums[3, variable]) if len(taper) else (0, 1.0)
        out[0, domain, variable] = clamp(sums[0, at] * scale, 0.0, math.inf)
        out[1, domain, variable] = clamp(sums[1, at] * scale, 0.0, math.inf)
        out[2, domain, variable] = clamp(sums[2, at] * scale**2, 0.0, math.inf) / 2
        out[3, domain, variable] = sums[4, at] / sums[5, at]


@compiled
def weigh(
    covariance: np.ndarray,
    jacobian: np.ndarray,
    upper: np.ndarray,
    inverses: np.ndarray,
    innovation: np.ndarray,
    scale: float,
    to_fit: bool,
    squares: np.ndarray,
    untapered: np.ndarray,
    signal: np.ndarray,
) -> tuple[float, float, np.ndarray]:
    """χ², the width's slope, and the terms to `pool`. It overwrites the padded `jacobian` and `innovation`."""
    size, (sensors, side) = len(covariance), jacobian.shape
    solve(upper, inverses, jacobian, np.int64(1))
    whiten(upper, inverses, innovation)
    chi_square, control = dot(innovation, 0, innovation, 0, sensors), np.zeros(side)
    for sensor in range(sensors):
        add_scaled(control, 0, innovation[sensor] / math.sqrt(scale), jacobian, sensor * side, side)
    precision, influence, prior = np.empty((side, side)), np.empty((side, side)), padded_copy(covariance)
    for row in range(len(untapered)):
        for column in range(size):
            prior[row, column] -= untapered[row, column]
    multiply(jacobian, True, jacobian, sensors, precision)
    multiply(prior, False, precision, size, influence)
    terms, slopes, expected, found = np.zeros((8, side)), np.zeros(side), 0.0, 0.0
    for variable in range(size):
        signal[variable] = terms[5, variable] = precision[variable, variable] * covariance[variable, variable]
        square = control[variable] ** 2 * covariance[variable, variable]
        terms[4, variable] = minimum(square, LARGEST_SQUARE * signal[variable])
        expected, found = expected + signal[variable], found + square
    for variable in range(size * to_fit):
        control[variable] *= math.sqrt(if_finite(expected / found, 0.0))
    for row in range(size):
        terms[0, row], terms[1, row] = control[row] * dot(prior, row * side, control, 0, side), influence[row, row]
        terms[3, row] = 1.0
        for column in range(size):
            terms[2, column] += influence[row, column] * influence[column, row]
        for column in range(len(squares)):
            excess = control[row] * control[column] - precision[row, column]
            slopes[column] += squares[row, column] * prior[row, column] * excess
    return chi_square / scale if to_fit else chi_square, dot(slopes, 0, terms, 3 * side, side), terms
