"""Observation operators for the studies of `guarded_map`. Each has half as many sensors as there are variables."""

import numpy as np
from torch import Tensor


def opaque_cubic(states: np.ndarray) -> np.ndarray:
    return np.asarray(states)[..., ::2] ** 3 / 5


def product(states: Tensor) -> Tensor:
    return (states * states.roll(-1, -1))[..., ::2]


def saturating(states: Tensor) -> Tensor:
    return 10 * (states[..., ::2] / 4).tanh()


def ramp(states: Tensor) -> Tensor:
    return 3 * states[..., ::2].relu()


def absolute(states: Tensor) -> Tensor:
    return 3 * states[..., ::2].abs()


def first_half(states: Tensor) -> Tensor:
    return states[..., : states.shape[-1] // 2]
