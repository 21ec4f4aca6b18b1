"""The whole analysis of a plain ETKF, one experiment at a time while it is in the cache.

It does what the kernels for the misfits, the transform, the rotation and the members do in turn, with their bits.
"""

import numpy as np
from numba import prange
from torch import Tensor

from torchdarn.analysis.problem import Analysis, Joined, Problem
from torchdarn.kernels.ensemble.rotation import rotate_one
from torchdarn.kernels.ensemble.statistics import join_one
from torchdarn.kernels.ensemble.transform import transform_one
from torchdarn.kernels.jit.bridge import Arrays, to_array
from torchdarn.kernels.jit.threads import Threaded
from torchdarn.numerics.host import tensor_of


@Threaded
def _analyse(given: Arrays, factors: np.ndarray, rotates: bool, keys: np.ndarray, label: int, out: Arrays) -> None:
    ensemble, predicted, values, whitener = given
    mean, anomalies, members, spread = out
    misfits: np.ndarray = np.empty(predicted.shape[1:])
    transformed: np.ndarray = np.empty(ensemble.shape[1:])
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


def analyse_plainly(problem: Problem, factors: Tensor, key: int | None) -> Analysis | None:
    """Mirrors `etkf.analyse_plainly`, in float64 with a diagonal R and no gaps."""
    ensemble, observed = to_array(problem.ensemble), problem.observed
    batch, members, size = shape = ensemble.shape
    predicted, values = to_array(problem.predicted), to_array(observed.values)
    if len(values) != batch or predicted.shape != (batch, members, values.shape[1]):
        return None  # a user's function has changed its shape, and the kernel checks no bounds
    given = ensemble, predicted, values, to_array(observed.whitener)
    out = np.empty((batch, size)), np.empty(shape), np.empty(shape), np.empty(batch)
    _analyse(batch, given, to_array(factors), key is not None, to_array(problem.draws.keys), key or 0, out)
    return Joined(*map(tensor_of, out)).to_analysis({}, {})
