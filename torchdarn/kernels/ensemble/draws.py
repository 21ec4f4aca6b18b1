"""The hash of `torchdarn.numerics.draws`, for use inside kernels."""

import math

import numpy as np

from torchdarn.kernels.jit.compiling import compiled, inlined
from torchdarn.numerics.draws import GOLDEN, MULTIPLIERS

_GOLDEN, _FIRST, _SECOND = (np.uint64(word) for word in (GOLDEN, *MULTIPLIERS))
_SINE = np.array([(-1) ** order / math.factorial(2 * order + 1) for order in range(8, -1, -1)])
_COSINE = np.array([(-1) ** order / math.factorial(2 * order) for order in range(8, -1, -1)])


@inlined
def _mix(word: np.uint64) -> np.uint64:
    word = (word ^ (word >> np.uint64(30))) * _FIRST
    word = (word ^ (word >> np.uint64(27))) * _SECOND
    return word ^ (word >> np.uint64(31))


@compiled
def open_stream(key: int, label: int) -> np.uint64:
    return _mix(np.uint64(key) + np.uint64(label))


@compiled
def word_at(stream: np.uint64, position: int) -> np.uint64:
    return _mix(stream + np.uint64(position + 1) * _GOLDEN)


@compiled
def fill_normal(stream: np.uint64, out: np.ndarray) -> None:
    """`out` has an even length."""
    for pair in range(len(out) // 2):
        word = word_at(stream, pair)
        high, low = np.int64(word >> np.uint64(32)), np.int64(word & np.uint64(0xFFFFFFFF))
        out[2 * pair], out[2 * pair + 1] = (float(high) + 0.5) * 2.0**-32, float(low)
    for pair in range(len(out) // 2):  # by itself, as a call keeps a loop from being vectorised
        out[2 * pair] = math.log(out[2 * pair])
    # A series for a quarter of (angle - π), doubled twice. Unlike the library's sine it has no branch to mispredict.
    for pair in range(len(out) // 2):
        radius, quarter = math.sqrt(-2 * out[2 * pair]), (out[2 * pair + 1] * 2.0**-32 - 0.5) * (math.pi / 2)
        sine, cosine = 0.0, 0.0
        for order in range(len(_SINE)):
            sine, cosine = sine * quarter**2 + _SINE[order], cosine * quarter**2 + _COSINE[order]
        sine, cosine = 2 * sine * quarter * cosine, 1 - 2 * (sine * quarter) ** 2
        out[2 * pair], out[2 * pair + 1] = radius * (2 * sine * sine - 1), radius * -2 * sine * cosine
