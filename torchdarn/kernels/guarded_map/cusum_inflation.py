"""Noise that raises each variance by exactly its share."""

import math

import numpy as np
from numba import prange
from torch import Tensor

from torchdarn.kernels.ensemble.draws import fill_normal, open_stream, skip_words
from torchdarn.kernels.guarded_map.square_root import variances_of
from torchdarn.kernels.jit.bridge import to_array, to_tensor
from torchdarn.kernels.jit.threads import Threaded
from torchdarn.numerics.draws import Draws


@Threaded
def _inflate_by_noise(ensemble: np.ndarray, shares: np.ndarray, keys: np.ndarray, label: int, out: np.ndarray) -> None:
    members, size = ensemble.shape[1:]
    column, mean, pair = np.empty((members, 1)), np.empty(1), np.empty(2)
    before, shift, after = np.empty(1), np.empty(1), np.empty(1)
    for row in prange(len(out)):
        for member in range(members):
            for at in range(size):
                out[row, member, at] = ensemble[row, member, at]
        for at in range(size):
            if shares[row, at] == 0:
                continue
            for member in range(members):
                column[member, 0] = ensemble[row, member, at]
            variances_of(column, mean, before)
            for member in range(members):
                place = member * size + at
                fill_normal(skip_words(open_stream(keys[row], label), place // 2), pair)
                column[member, 0] += pair[place % 2] * math.sqrt(shares[row, at] * before[0]) - mean[0]
            variances_of(column, shift, after)
            factor = math.sqrt(before[0] * (1 + shares[row, at]) / after[0]) if after[0] > 0 else 1.0
            for member in range(members):
                out[row, member, at] = mean[0] + (column[member, 0] - shift[0]) * factor


def inflate_by_noise(ensemble: Tensor, shares: Tensor, draws: Draws, key: int) -> Tensor:
    """Mirrors `cusum_inflation.inflate_by_noise`, for no more members than variables."""
    out = np.empty(ensemble.shape)
    _inflate_by_noise(len(out), to_array(ensemble), to_array(shares), to_array(draws.keys), key, out)
    return to_tensor(out, ensemble)
