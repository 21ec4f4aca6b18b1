"""Schedules for the damping γ."""

import torch
from torch import Tensor

SCHEDULES = ("exponential", "harmonic", "geometric", "constant")


def gamma_factors(schedule: str, count: int, ratio: float, like: Tensor) -> Tensor:
    """γⁱ/γ⁰ for i < count. From i = 1 on, γⁱ/γⁱ⁻¹ is exp(-1/i), 1 - 1/(i + 1), `ratio` or 1."""
    index = torch.arange(count, dtype=torch.float64, device=like.device)
    if schedule == "exponential":
        factors = (-torch.where(index > 0, 1 / index, 0).cumsum(0)).exp()
    elif schedule == "harmonic":
        factors = 1 / (index + 1)
    else:
        factors = (ratio if schedule == "geometric" else 1.0) ** index
    return factors.to(like.dtype)
