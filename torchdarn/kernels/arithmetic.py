"""Arithmetic on tensors so small that torch's own call would cost several times as much. The bits are torch's.

Each gives None unless its tensors are float64 and listed in `numerics.host`, and so plain: nothing traces those.
"""

import numpy as np
from torch import Tensor

from torchdarn.kernels.compiling import compiled
from torchdarn.numerics.host import array_behind, tensor_of

_DOUBLE = np.dtype(np.float64)


@compiled
def _scaled(values: np.ndarray, factor: float, out: np.ndarray) -> None:
    found = out.reshape(-1)
    for at, value in enumerate(values.flat):
        found[at] = value * factor


def scaled(values: Tensor, factor: float) -> Tensor | None:
    """Mirrors `values * factor`."""
    if (array := array_behind(values)) is None or array.dtype is not _DOUBLE or not array.flags.c_contiguous:
        return None
    _scaled(array, float(factor), out := np.empty(array.shape))
    return tensor_of(out)


@compiled
def _misfits(values: np.ndarray, whitener: np.ndarray, predicted: np.ndarray, out: np.ndarray) -> bool:
    """Returns whether the shapes fit."""
    batch, sensors = values.shape
    if whitener.shape != values.shape or len(predicted) != batch or predicted.shape[-1] != sensors:
        return False
    given, found = predicted.reshape(-1), out.reshape(-1)
    states = len(given) // max(batch * sensors, 1)
    for row in range(batch):
        for state in range(row * states, (row + 1) * states):
            for sensor in range(sensors):
                at = state * sensors + sensor
                found[at] = (values[row, sensor] - given[at]) * whitener[row, sensor]
    return True


def misfits(values: Tensor, whitener: Tensor, predicted: Tensor) -> Tensor | None:
    """Mirrors `Observed.misfit_of`, for a diagonal R in float64 and no gaps."""
    if (array := array_behind(predicted)) is None or array.ndim < 2 or array.dtype is not _DOUBLE:
        return None
    if (observed := array_behind(values)) is None or (scales := array_behind(whitener)) is None:
        return None
    out, whole = np.empty(array.shape), np.ascontiguousarray
    return tensor_of(out) if _misfits(whole(observed), whole(scales), whole(array), out) else None
