"""Lorenz-96: dxᵢ/dt = (xᵢ₊₁ - xᵢ₋₂) xᵢ₋₁ - xᵢ + F on a ring."""

from torch import Tensor

from torchdarn.models.base import Model
from torchdarn.models.integrator import rk4
from torchdarn.numerics.backend import Backend


class Lorenz96(Model):
    def __init__(self, forcing: Tensor, dt: float) -> None:
        self.forcing, self.dt = forcing, dt  # one forcing an experiment

    def step(self, states: Tensor, time: float, rows: Tensor) -> Tensor:
        forcing = self.forcing[rows][:, None, None]
        return rk4(lambda x, _: (x.roll(-1, -1) - x.roll(2, -1)) * x.roll(1, -1) - x + forcing, states, time, self.dt)

    def fast_forecast(
        self, ensemble: Tensor, steps: int, rows: Tensor, backend: Backend
    ) -> tuple[Tensor, Tensor, Tensor]:
        forcing = self.forcing if len(rows) == len(self.forcing) else self.forcing[rows]
        return backend.kernel("lorenz96.forecast")(ensemble, forcing, self.dt, steps)
