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
