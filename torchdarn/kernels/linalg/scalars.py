"""Torch's rules for NaN and infinity, on single numbers."""

import math

import numpy as np

from torchdarn.kernels.jit.compiling import compiled

LARGEST = float(np.finfo(np.float64).max)


@compiled
def clamp(value: float, low: float, high: float) -> float:
    """NaN stays."""
    return low if value < low else high if value > high else value


@compiled
def minimum(one: float, other: float) -> float:
    return one if one < other or one != one else other


@compiled
def maximum(one: float, other: float) -> float:
    return one if one > other or one != one else other


@compiled
def unless_nan(value: float, otherwise: float) -> float:
    return otherwise if value != value else value


@compiled
def if_finite(value: float, otherwise: float) -> float:
    return value if abs(value) < math.inf else otherwise
