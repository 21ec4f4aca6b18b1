"""Noise that raises each variance by exactly its share."""

import math

import numpy as np
from numba import prange
from torch import Tensor

from torchdarn.kernels.bridge import to_array, to_tensor
from torchdarn.kernels.draws import fill_normal, open_stream
from torchdarn.kernels.square_root import variances_of
from torchdarn.kernels.threads import Threaded
from torchdarn.numerics.draws import Draws


@Threaded
def _with_noise(ensemble: np.ndarray, shares: np.ndarray, keys: np.ndarray, label: int, out: np.ndarray) -> None:
    members, size = ensemble.shape[1:]
    mean, before, shift, after = np.empty(size), np.empty(size), np.empty(size), np.empty(size)
    draws = np.empty(members * size + members * size % 2)
    for row in prange(len(out)):
        own, wanted = out[row], False
        for at in range(size):
            wanted |= shares[row, at] != 0
        for member in range(members):
            for at in range(size):
                own[member, at] = ensemble[row, member, at]
        if not wanted:
            continue
        fill_normal(open_stream(keys[row], label), draws)
        variances_of(own, mean, before)
        for member in range(members):
            for at in range(size):
                own[member, at] += draws[member * size + at] * math.sqrt(shares[row, at] * before[at]) - mean[at]
        variances_of(own, shift, after)
        for at in range(size):
            after[at] = math.sqrt(before[at] * (1 + shares[row, at]) / after[at]) if after[at] > 0 else 1.0
        for member in range(members):
            for at in range(size):
                own[member, at] = mean[at] + (own[member, at] - shift[at]) * after[at]


def with_noise(ensemble: Tensor, shares: Tensor, draws: Draws, label: int) -> Tensor:
    """Mirrors `updates.widening.with_noise`, for no more members than variables."""
    out = np.empty(ensemble.shape)
    _with_noise(len(out), to_array(ensemble), to_array(shares), to_array(draws.keys), label, out)
    return to_tensor(out, ensemble)
