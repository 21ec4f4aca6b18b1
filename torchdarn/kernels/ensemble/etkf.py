"""The whole analysis of a plain ETKF, one experiment at a time while it is in the cache.

It does what the kernels for the misfits, the transform, the rotation and the members do in turn, with their bits.
"""

from typing import Any

import numpy as np
from numba import prange
from torch import Tensor

from torchdarn.kernels.ensemble.rotation import rotate_one
from torchdarn.kernels.ensemble.statistics import join_one
from torchdarn.kernels.ensemble.transform import transform_one
from torchdarn.kernels.jit.bridge import to_array
from torchdarn.kernels.jit.threads import Threaded
from torchdarn.numerics.host import tensor_of


@Threaded
def _analysed(given: Any, factors: np.ndarray, rotates: bool, keys: np.ndarray, label: int, out: Any) -> None:
    ensemble, predicted, values, whitener = given
    mean, anomalies, members, spread = out
    misfits, transformed = np.empty(predicted.shape[1:]), np.empty(ensemble.shape[1:])
    for row in prange(len(ensemble)):
        for member in range(len(misfits)):
            for sensor in range(misfits.shape[1]):
                misfits[member, sensor] = (values[row, sensor] - predicted[row, member, sensor]) * whitener[row, sensor]
        transform_one(ensemble[row], misfits, mean[row], transformed)
        factor = factors[row % len(factors)]
        if rotates:
            rotate_one(transformed, factor, keys[row], label, anomalies[row])
        else:
            for member in range(len(transformed)):
                for variable in range(transformed.shape[1]):
                    anomalies[row, member, variable] = transformed[member, variable] * factor
        spread[row] = join_one(mean[row], anomalies[row], members[row])


def analysed(problem: Any, factors: Tensor, label: int | None) -> tuple[Tensor, ...] | None:
    """Mirrors `Filter._analyse` of an ETKF, as the parts of a `Joined`. Without a `label` there is no rotation."""
    ensemble, observed = to_array(problem.ensemble), problem.observed
    batch, members, size = shape = ensemble.shape
    predicted, values = to_array(problem.predicted), to_array(observed.values)
    if len(values) != batch or predicted.shape != (batch, members, values.shape[1]):
        return None  # a user's function has changed its shape, and the kernel checks no bounds
    given = ensemble, predicted, values, to_array(observed.whitener)
    out = np.empty((batch, size)), np.empty(shape), np.empty(shape), np.empty(batch)
    _analysed(batch, given, to_array(factors), label is not None, to_array(problem.draws.keys), label or 0, out)
    return tuple(map(tensor_of, out))
