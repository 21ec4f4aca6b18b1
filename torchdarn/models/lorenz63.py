"""Lorenz-63: dx/dt = σ(y - x), dy/dt = x(ρ - z) - y, dz/dt = xy - βz."""

import torch
from torch import Tensor

from torchdarn.models.base import Model
from torchdarn.models.integrator import rk4
from torchdarn.numerics.geometry import Geometry


class Lorenz63(Model):
    def __init__(self, sigma: float, rho: float, beta: float, dt: float) -> None:
        self.sigma, self.rho, self.beta, self.dt = sigma, rho, beta, dt

    def tendency(self, states: Tensor, time: float) -> Tensor:
        x, y, z = states.unbind(-1)
        return torch.stack([self.sigma * (y - x), x * (self.rho - z) - y, x * y - self.beta * z], dim=-1)

    def step(self, states: Tensor, time: float, rows: Tensor) -> Tensor:
        return rk4(self.tendency, states, time, self.dt)

    def geometry(self, size: int) -> Geometry:
        return Geometry([0.0] * size)
