"""Whether the model is nonlinear over the window: at all, and by enough for the outer loop."""

import math
from functools import cache

import numpy as np
import torch
from numba import prange
from torch import Tensor

from torchdarn.analysis.adaptive.linear_gaussian import LINEAR, LinearGaussianMode
from torchdarn.analysis.problem import Problem
from torchdarn.analysis.window import ROUNDING
from torchdarn.filters.guarded_map.map_update import Update
from torchdarn.kernels.guarded_map.square_root import variances_of
from torchdarn.kernels.jit.bridge import Arrays, to_array, to_tensor
from torchdarn.kernels.jit.compiling import compiled
from torchdarn.kernels.jit.threads import Threaded
from torchdarn.kernels.linalg.scalars import LARGEST, clamp, if_finite, unless_nan


@cache
def rounding(dtype: torch.dtype) -> float:
    return ROUNDING * torch.finfo(dtype).eps


@compiled
def _split_one(ensemble: np.ndarray, mean: np.ndarray, anomalies: np.ndarray, variances: np.ndarray) -> None:
    members, size = ensemble.shape
    for variable in range(size):
        variances[variable] = 0.0
    for member in range(members):
        for variable in range(size):
            anomaly = anomalies[member, variable] = ensemble[member, variable] - mean[variable]
            variances[variable] += anomaly * anomaly
    for variable in range(size):
        variances[variable] /= members - 1


@Threaded
def _split(ensemble: np.ndarray, mean: np.ndarray, anomalies: np.ndarray, variances: np.ndarray) -> None:
    for row in prange(len(ensemble)):
        _split_one(ensemble[row], mean[row], anomalies[row], variances[row])


def anomalies_and_variances(ensemble: Tensor, mean: Tensor) -> tuple[Tensor, Tensor]:
    """Mirrors `statistics.anomalies_and_variances`."""
    anomalies, variances = np.empty(ensemble.shape), np.empty(mean.shape)
    _split(len(variances), to_array(ensemble), to_array(mean), anomalies, variances)
    return to_tensor(anomalies, mean), to_tensor(variances, mean)


@Threaded
def fill_model_check(
    given: Arrays, noise_share: float, anomalies: np.ndarray, variances: np.ndarray, mode: np.ndarray
) -> None:
    ensemble, mean, nonlinearity, cusum, allowance = given
    for row in prange(len(ensemble)):
        _split_one(ensemble[row], mean[row], anomalies[row], variances[row])
        nonlinear = False
        for variable in range(mean.shape[1]):
            spread, noise = math.sqrt(variances[row, variable]), noise_share * abs(mean[row, variable])
            nonlinear |= abs(nonlinearity[row, variable]) - noise > LINEAR * spread and spread > noise
        mode[0, row], mode[1, row] = (math.inf, 0.0) if nonlinear else (cusum[row], allowance[row])


def check_model(problem: Problem, nonlinearity: Tensor) -> Problem:
    """Mirrors `linear_gaussian.check_model`, in the same problem, which also gets its anomalies and variances."""
    old, like = LinearGaussianMode.read(problem.memory), nonlinearity
    given = tuple(map(to_array, (problem.ensemble, problem.mean, nonlinearity, old.cusum, old.allowance)))
    count, _, size = shape = given[0].shape
    anomalies, variances, mode = np.empty(shape), np.empty((count, size)), np.empty((2, count))
    fill_model_check(count, given, rounding(like.dtype), anomalies, variances, mode)
    problem.anomalies, problem.variances = to_tensor(anomalies, like), to_tensor(variances, like)
    problem.memory = problem.memory | LinearGaussianMode(to_tensor(mode[0], like), to_tensor(mode[1], like)).entries()
    return problem


@Threaded
def fill_exceeds(given: Arrays, noise_share: float, limit: float, nonlinear: np.ndarray) -> None:
    mean, before, anomalies, nonlinearity, multimodal = given
    size = mean.shape[1]
    informed, after = np.empty(size), np.empty(size)
    for row in prange(len(nonlinear)):
        variances_of(anomalies[row], informed, after)
        total, square, unimodal = 0.0, 0.0, False
        for variable in range(size):
            informed[variable] = clamp(unless_nan(1 - after[variable] / before[row, variable], 0.0), 0.0, LARGEST)
            total += informed[variable]
        for variable in range(size):
            own = clamp(abs(nonlinearity[row, variable]) - noise_share * abs(mean[row, variable]), 0.0, math.inf)
            square += if_finite(informed[variable] / total / after[variable], 0.0) * own * own
        for region in range(multimodal.shape[1]):
            unimodal |= not multimodal[row, region]
        nonlinear[row] = unimodal and math.sqrt(square) > limit


def exceeds(prior: Problem, plain: Update, nonlinearity: Tensor, limit: float) -> Tensor:
    """Mirrors `outer_loop.exceeds`."""
    given = tuple(map(to_array, (prior.mean, prior.variances, plain.anomalies, nonlinearity, plain.multimodal)))
    nonlinear = np.empty(len(given[0]), np.bool_)
    fill_exceeds(len(nonlinear), given, rounding(nonlinearity.dtype), float(limit), nonlinear)
    return torch.from_numpy(nonlinear)
