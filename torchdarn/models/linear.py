"""A linear model: x ← M x for a given matrix, or else damped advection round a ring, one point a step."""

from torch import Tensor

from torchdarn.models.base import Model


class Linear(Model):
    def __init__(self, matrix: Tensor | None, damping: float, dt: float) -> None:
        self.matrix, self.damping, self.dt = matrix, damping, dt

    def step(self, states: Tensor, time: float, rows: Tensor) -> Tensor:
        return self.damping * states.roll(1, -1) if self.matrix is None else states @ self.matrix.mT
