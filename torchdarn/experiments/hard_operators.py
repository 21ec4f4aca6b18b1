"""Observation operators for `experiment=guard_accuracy`. Each observes every second variable."""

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
