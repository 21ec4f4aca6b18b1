"""Whether the model bent the ensemble: at all, and by enough to run it again."""

import math
from functools import cache
from typing import Any

import numpy as np
import torch
from numba import prange
from torch import Tensor

from torchdarn.kernels.guarded_map.square_root import variances_of
from torchdarn.kernels.jit.bridge import to_array, to_tensor
from torchdarn.kernels.jit.compiling import compiled
from torchdarn.kernels.jit.threads import Threaded
from torchdarn.kernels.linalg.scalars import LARGEST, clamp, if_finite, unless_nan
from torchdarn.numerics import constants


@cache
def rounding(dtype: torch.dtype) -> float:
    return constants.ROUNDING * torch.finfo(dtype).eps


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


def split(problem: Any) -> None:
    """Mirrors `Problem.anomalies` and `Problem.variances`, and leaves them in the problem."""
    anomalies, variances = np.empty(problem.ensemble.shape), np.empty(problem.mean.shape)
    _split(len(variances), to_array(problem.ensemble), to_array(problem.mean), anomalies, variances)
    problem.anomalies, problem.variances = to_tensor(anomalies, problem.mean), to_tensor(variances, problem.mean)


@Threaded
def fill_checked(
    given: Any, noise_share: float, anomalies: np.ndarray, variances: np.ndarray, trust: np.ndarray
) -> None:
    ensemble, mean, bend, doubt, allowance = given
    for row in prange(len(ensemble)):
        _split_one(ensemble[row], mean[row], anomalies[row], variances[row])
        bent = False
        for variable in range(mean.shape[1]):
            spread, noise = math.sqrt(variances[row, variable]), noise_share * abs(mean[row, variable])
            bent |= abs(bend[row, variable]) - noise > constants.LINEAR * spread and spread > noise
        trust[0, row], trust[1, row] = (math.inf, 0.0) if bent else (doubt[row], allowance[row])


def checked(problem: Any, bend: Tensor) -> Any:
    """Mirrors `Tuning.checked`, in the same problem, which also gets its anomalies and variances."""
    memory = problem.memory
    given = tuple(map(to_array, (problem.ensemble, problem.mean, bend, memory["doubt"], memory["allowance"])))
    count, _, size = shape = given[0].shape
    anomalies, variances, trust = np.empty(shape), np.empty((count, size)), np.empty((2, count))
    fill_checked(count, given, rounding(bend.dtype), anomalies, variances, trust)
    problem.anomalies, problem.variances = to_tensor(anomalies, bend), to_tensor(variances, bend)
    problem.memory = memory | {"doubt": to_tensor(trust[0], bend), "allowance": to_tensor(trust[1], bend)}
    return problem


@Threaded
def fill_is_bent(given: Any, noise_share: float, limit: float, bent: np.ndarray) -> None:
    mean, before, anomalies, bend, split = given
    size = mean.shape[1]
    informed, after = np.empty(size), np.empty(size)
    for row in prange(len(bent)):
        variances_of(anomalies[row], informed, after)
        total, square, whole = 0.0, 0.0, False
        for variable in range(size):
            informed[variable] = clamp(unless_nan(1 - after[variable] / before[row, variable], 0.0), 0.0, LARGEST)
            total += informed[variable]
        for variable in range(size):
            own = clamp(abs(bend[row, variable]) - noise_share * abs(mean[row, variable]), 0.0, math.inf)
            square += if_finite(informed[variable] / total / after[variable], 0.0) * own * own
        for region in range(split.shape[1]):
            whole |= not split[row, region]
        bent[row] = whole and math.sqrt(square) > limit


def is_bent(problem: Any, plain: dict[str, Tensor], bend: Tensor, limit: float) -> Tensor:
    """Mirrors `through_model.is_bent`."""
    given = tuple(map(to_array, (problem.mean, problem.variances, plain["anomalies"], bend, plain["split"])))
    bent = np.empty(len(given[0]), np.bool_)
    fill_is_bent(len(bent), given, rounding(bend.dtype), float(limit), bent)
    return torch.from_numpy(bent)
