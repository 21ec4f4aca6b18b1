"""Arithmetic that costs less here than in torch's own calls. The bits are torch's.

Each gives None unless its tensors are plain ones in float64: nothing traces those.
"""

import numpy as np
from numba import prange
from torch import Tensor

from torchdarn.kernels.jit.compiling import compiled
from torchdarn.kernels.jit.threads import Threaded
from torchdarn.numerics.host import array_behind, tensor_of

_DOUBLE = np.dtype(np.float64)
_SMALL = 1024


@compiled
def _scale(values: np.ndarray, factor: float, out: np.ndarray) -> None:
    found = out.reshape(-1)
    for at, value in enumerate(values.flat):
        found[at] = value * factor


def scale(values: Tensor, factor: float) -> Tensor | None:
    """Mirrors `inflation.scale`."""
    if (array := array_behind(values)) is None or array.dtype is not _DOUBLE or not array.flags.c_contiguous:
        return None
    _scale(array, float(factor), out := np.empty(array.shape))
    return tensor_of(out)


@Threaded
def _whiten_misfits(values: np.ndarray, whitener: np.ndarray, predicted: np.ndarray, out: np.ndarray) -> None:
    batch, sensors = values.shape
    given, found = predicted.reshape(batch, -1, sensors), out.reshape(batch, -1, sensors)
    for task in prange(batch * given.shape[1]):
        row, state = divmod(task, given.shape[1])
        for sensor in range(sensors):
            found[row, state, sensor] = (values[row, sensor] - given[row, state, sensor]) * whitener[row, sensor]


def _plain_array(tensor: Tensor) -> np.ndarray | None:
    """A small one that is not listed is not worth the conversion."""
    if (array := array_behind(tensor)) is not None or tensor.numel() <= _SMALL or tensor.requires_grad:
        return array
    try:
        return tensor.numpy()
    except RuntimeError:  # under `torch.func`
        return None


def whiten_misfits(values: Tensor, whitener: Tensor, predicted: Tensor) -> Tensor | None:
    """Mirrors `observed.whiten_misfits`."""
    if (array := _plain_array(predicted)) is None or array.ndim < 2 or array.dtype is not _DOUBLE:
        return None
    if (observed := _plain_array(values)) is None or (scales := _plain_array(whitener)) is None:
        return None
    if not observed.shape == scales.shape == (len(array), array.shape[-1]) or not array.size:
        return None
    out, whole = np.empty(array.shape), np.ascontiguousarray
    _whiten_misfits(1 + out.size // 4096, whole(observed), whole(scales), whole(array), out)
    return tensor_of(out)
