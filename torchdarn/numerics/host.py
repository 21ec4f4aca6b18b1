"""Small CPU tensors that were made from NumPy arrays, and the way back to those arrays.

`Tensor.numpy` takes as long as a small kernel, and most tensors of a cycle go from one kernel to the next. So the
latest are listed here with their arrays, which share their memory. Nothing is put on the tensors themselves.
"""

import math

import numpy as np
import torch
from torch import Tensor

_LARGEST, _MOST = 1024, 96  # numbers in a listed tensor, and tensors in the list
_FEW = 256  # numbers, which Python adds up sooner than torch starts
listed: dict[int, tuple[Tensor, np.ndarray]] = {}  # by `id`, which stays unique since the entry holds the tensor
_pinned: dict[int, tuple[Tensor, np.ndarray]] = {}


def tensor_of(array: np.ndarray) -> Tensor:
    """`torch.from_numpy`. Neither may be reshaped in place afterwards."""
    tensor = torch.from_numpy(array)
    if array.size <= _LARGEST:
        if len(listed) >= _MOST:
            listed.clear()
            listed.update(_pinned)
        listed[id(tensor)] = tensor, array
    return tensor


def pin(tensor: Tensor) -> None:
    """List a constant of the run's own, until `forget`."""
    if id(tensor) in _pinned:
        return
    if type(tensor) is Tensor and tensor.is_cpu and not tensor.requires_grad and len(_pinned) < _MOST // 4:
        listed[id(tensor)] = _pinned[id(tensor)] = tensor, tensor.numpy()


def forget() -> None:
    """A small view may hold a large array."""
    _pinned.clear()
    listed.clear()


def array_behind(tensor: Tensor) -> np.ndarray | None:
    """If it is listed, and no gradient would be lost."""
    found = listed.get(id(tensor))
    return None if found is None or tensor.requires_grad else found[1]


def sum_is_finite(tensor: Tensor) -> bool:
    """On any device, with one host synchronisation."""
    if (found := listed.get(id(tensor))) is not None and found[1].size <= _FEW:
        return math.isfinite(sum(found[1].ravel().tolist()))
    return math.isfinite((tensor if tensor.numel() == 1 else tensor.sum()).item())


def difference(first: Tensor, second: Tensor) -> Tensor:
    """Without a gradient."""
    one, two = array_behind(first), array_behind(second)
    return (first - second).detach() if one is None or two is None else tensor_of(one - two)


def stack_pair(first: Tensor, second: Tensor) -> Tensor:
    """Two states [batch, state] as [batch, 2, state]."""
    one, two = array_behind(first), array_behind(second)
    if one is None or two is None:
        return torch.stack([first, second], dim=1)
    both = np.empty((len(one), 2, one.shape[1]), one.dtype)
    both[:, 0], both[:, 1] = one, two
    return tensor_of(both)


def with_member(ensemble: Tensor, state: Tensor) -> Tensor:
    """`ensemble` [batch, member, state], with `state` [batch, state] as one more member."""
    members, last = array_behind(ensemble), array_behind(state)
    if members is None or last is None:
        return torch.cat([ensemble, state[:, None]], dim=1)
    return tensor_of(np.concatenate((members, last[:, None]), axis=1))


def without_member(states: Tensor) -> tuple[Tensor, Tensor]:
    """The reverse, as views."""
    if (array := array_behind(states)) is None:
        return states[:, :-1], states[:, -1]
    return tensor_of(array[:, :-1]), tensor_of(array[:, -1])
