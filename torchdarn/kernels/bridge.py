"""Conversions between tensors and the arrays that kernels take."""

import numpy as np
import torch
from torch import Tensor


def to_array(tensor: Tensor) -> np.ndarray:
    array = tensor.numpy()
    return np.ascontiguousarray(array, np.float64 if array.dtype.kind == "f" else None)


def to_tensor(array: np.ndarray, like: Tensor) -> Tensor:
    tensor = torch.from_numpy(array)
    return tensor if like.dtype is torch.float64 else tensor.to(like.dtype)


_NOTHING = [np.empty((0,) * axes) for axes in range(4)]


def optional(tensor: Tensor | None, axes: int) -> np.ndarray:
    """None as an empty array, so that one compiled kernel serves both cases."""
    return _NOTHING[axes] if tensor is None else to_array(tensor)
