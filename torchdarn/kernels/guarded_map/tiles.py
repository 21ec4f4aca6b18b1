"""Cutting windows out of a field, and pasting them back."""

import numpy as np
from numba import prange
from torch import Tensor

from torchdarn.kernels.jit.bridge import to_array, to_tensor
from torchdarn.kernels.jit.threads import Threaded


def _in_layers(tensor: Tensor) -> np.ndarray:
    """In its own dtype: a whole field is too large to convert for each group of tiles."""
    array = np.ascontiguousarray(tensor.numpy())
    return array.reshape(len(array), -1, array.shape[-1])


@Threaded
def _cut(field: np.ndarray, experiments: np.ndarray, windows: np.ndarray, out: np.ndarray) -> None:
    for row in prange(len(out)):
        for layer in range(out.shape[1]):
            source = field[experiments[row], layer]
            for place in range(out.shape[2]):
                out[row, layer, place] = source[np.uint64(windows[row, place])]


def cut(field: Tensor, experiments: Tensor, windows: Tensor) -> Tensor:
    """Mirrors `tiles.cut`."""
    layers, (count, width) = _in_layers(field), windows.shape
    out = np.empty((count, layers.shape[1], width))
    _cut(count, layers, to_array(experiments), to_array(windows), out)
    return to_tensor(out.reshape(count, *field.shape[1:-1], width), field)


@Threaded
def _paste(
    field: np.ndarray, values: np.ndarray, experiments: np.ndarray, windows: np.ndarray, wanted: np.ndarray
) -> None:
    for row in prange(len(values)):
        for layer in range(values.shape[1]):
            target = field[experiments[row], layer]
            for place in range(values.shape[2]):
                if wanted[row, place]:
                    target[np.uint64(windows[row, place])] = values[row, layer, place]


def paste(field: Tensor, values: Tensor, experiments: Tensor, windows: Tensor, wanted: Tensor) -> Tensor:
    """Mirrors `tiles.paste`. The field is contiguous, and is written in its own dtype."""
    layers = field.view(len(field), -1, field.shape[-1]).numpy()
    _paste(len(values), layers, _in_layers(values), *map(to_array, (experiments, windows, wanted)))
    return field
