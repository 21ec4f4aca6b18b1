"""The anomalies after a MAP update, and its test, from one Cholesky factor."""

import math

import numpy as np
import torch
from numba import prange
from torch import Tensor

from torchdarn.analysis.adaptive.evidence import Evidence
from torchdarn.filters.guarded_map.chi_square_test import RARE, ChiSquareTest, Verdict
from torchdarn.filters.guarded_map.gauss_newton import MapProblem, Minimum
from torchdarn.filters.guarded_map.square_root import Conclusion
from torchdarn.kernels.guarded_map.evidence import noise_factor, pool, weigh
from torchdarn.kernels.jit.bridge import Arrays, optional, to_array, to_tensor
from torchdarn.kernels.jit.compiling import compiled
from torchdarn.kernels.jit.simd import padded
from torchdarn.kernels.jit.threads import Threaded
from torchdarn.kernels.linalg.factors import innovation_of, linearise, solve, sparse_product, transposed_copy
from torchdarn.kernels.linalg.matrices import column_means, multiply
from torchdarn.kernels.linalg.scalars import clamp, maximum, unless_nan

NO_KINDS = np.empty(0, np.int64)
_NO_TEST = *(optional(None, axes) for axes in (1, 1, 2, 1, 1, 3, 3, 3)), NO_KINDS


@compiled
def _dense(slopes: np.ndarray, places: np.ndarray, size: int) -> np.ndarray:
    jacobian = np.zeros((padded(len(slopes)), padded(size)))
    for sensor in range(len(slopes)):
        for place in range(slopes.shape[1]):
            jacobian[sensor, places[sensor, place]] += slopes[sensor, place]
    return jacobian


@compiled
def _cost_limit(count: float, beta: float) -> float:
    variance = 2 / (9 * count)
    return beta**2 * count * max((1 - variance + RARE * math.sqrt(variance)) ** 3 / 4, 1.0)


@compiled
def variances_of(members: np.ndarray, mean: np.ndarray, out: np.ndarray) -> None:
    """And their `mean`."""
    count, size = members.shape
    column_means(members, np.int64(0), mean[:size])
    for variable in range(size):
        out[variable] = 0.0
    for member in range(count):
        for variable in range(size):
            out[variable] += (members[member, variable] - mean[variable]) ** 2
    for variable in range(size):
        out[variable] /= count - 1


@Threaded
def fill_conclusion(given: Arrays, test: Arrays, out: Arrays) -> None:
    covariance, places, slopes, background, count, anomalies, shift, misfit, cost = given
    beta, allowance, noise_sums, noise_share, usual, taper, noise, squares, kinds = test
    after, controls, fields, numbers, rejected = out
    members, size = anomalies.shape[1:]
    lost, no_squares = np.empty((padded(members), padded(size))), np.empty((0, 0))
    for domain in prange(len(cost)):
        own, own_slopes = places[domain % len(places)], slopes[domain]
        cross, upper, diagonals = linearise(covariance[domain], own_slopes, own)
        for sensor in range(len(upper)):
            diagonals[0, sensor] = 1 / (diagonals[0, sensor] + 1)
        weights = sparse_product(own_slopes, own, transposed_copy(anomalies[domain]))
        solve(upper, diagonals[0], weights, np.int64(1))
        solve(upper, diagonals[1], weights, np.int64(-1))
        numbers[0, domain] = cost[domain] if abs(weights[0, 0]) < math.inf else math.inf
        multiply(weights, True, cross, len(own), lost)
        variances_of(anomalies[domain], fields[5, domain], fields[6, domain])
        for variable in range(size):
            fields[5, domain, variable] = background[domain, variable] + shift[domain, variable]
        for member in range(members):
            for variable in range(size):
                after[domain, member, variable] = anomalies[domain, member, variable] - lost[member, variable]
        if len(controls):
            multiply(weights, True, _dense(own_slopes, own, size), len(own), lost)
            for member in range(members):
                for variable in range(size):
                    controls[domain, member, variable] = lost[member, variable]
        if len(beta):
            numbers[2, domain], numbers[3, domain], terms = weigh(
                covariance[domain],
                _dense(own_slopes, own, size),
                upper,
                diagonals[1],
                innovation_of(own_slopes, own, misfit[domain], shift[domain]),
                usual[domain] if len(usual) else noise_factor(noise_sums[domain], noise_share[domain]),
                len(usual) > 0,
                squares[kinds[domain] % len(squares)] if len(squares) else no_squares,
                noise[domain] if len(noise) else no_squares,
                fields[4, domain],
            )
            pool(terms, taper, domain, fields)
            freedom = 0.0
            for variable in range(size):
                freedom = maximum(freedom, fields[1, domain, variable])
            excused = unless_nan(allowance[domain] * clamp(2 * freedom, 0.0, 1.0), 0.0)
            numbers[1, domain] = _cost_limit(max(count[domain], 1.0), beta[domain]) + excused
            rejected[domain] = not numbers[0, domain] < numbers[1, domain]


def update_anomalies(
    problem: MapProblem,
    slopes: Tensor,
    anomalies: Tensor,
    minimum: Minimum,
    cost: Tensor,
    test: ChiSquareTest | None,
    with_controls: bool,
) -> Conclusion:
    """Mirrors `square_root.update_anomalies`, where no QR factorisation is needed."""
    prior = problem.covariance, problem.pattern.places, slopes, problem.background, problem.observed.count, anomalies
    given, tested = tuple(map(to_array, (*prior, minimum.shift, minimum.misfit, cost))), _NO_TEST
    if test is not None:
        distances = _NO_TEST[-2:] if test.distances is None else map(to_array, test.distances)
        matrices = optional(test.taper, 3), optional(test.noise, 3), *distances
        tested = *map(to_array, test[:4]), optional(test.usual_square, 1), *matrices
    count, _, size = shape = given[5].shape
    after, controls = np.empty(shape), np.empty(shape) if with_controls else optional(None, 3)
    fields, numbers, rejected = np.empty((7, count, size)), np.empty((4, count)), np.empty(count, np.bool_)
    fill_conclusion(count, given, tested, (after, controls, fields, numbers, rejected))
    *pointwise, mean, variance = to_tensor(fields, slopes).unbind()
    cost, limit, chi_square, slope = to_tensor(numbers, slopes).unbind()
    evidence = Evidence(chi_square, problem.observed.count, slope, *pointwise)
    verdict = None if test is None else Verdict(limit, torch.from_numpy(rejected), evidence)
    moves = to_tensor(controls, slopes) if with_controls else None
    return Conclusion(mean, to_tensor(after, slopes), variance, cost, moves, verdict)
