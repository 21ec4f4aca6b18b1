"""A model that is given only states within hard limits."""

import torch
from torch import Tensor

from torchdarn.models.base import Leap, Model, ModelProgram, Route
from torchdarn.numerics.backend import Backend
from torchdarn.numerics.limits import Limits


class Bounded(Model):
    """It works on states in the filter's space."""

    def __init__(self, model: Model, limits: Limits) -> None:
        self.model, self.dt, self.draws_noise, self.function = model, model.dt, model.draws_noise, model.function
        self.is_regular = model.is_regular
        self.limits, self._limits, model.limits = limits, limits, limits  # the stages of an ODE's step keep them too

    def step(self, states: Tensor, time: float, rows: Tensor) -> Tensor:
        return self._limits.inward(self.model.step(self._limits.clamp(self._limits.outward(states)), time, rows))

    def step_members(self, states: Tensor, time: float, rows: Tensor) -> Tensor:
        return self._limits.inward(
            self.model.step_members(self._limits.clamp(self._limits.outward(states)), time, rows)
        )

    def leap(self, states: Tensor, route: Route) -> Leap | None:
        if self._limits.transformed is None:
            return self.model.leap(states, route)
        leap = self.model.leap(self._limits.outward(states), route._replace(steps=route.steps[:1]))
        return leap and Leap(self._limits.inward(leap.states), 1, None, False)

    def program_for(self, states: Tensor, route: Route) -> ModelProgram | None:
        return self.model.program_for(states, route) if self._limits.transformed is None else None

    def forget_trace(self) -> None:
        self.model.forget_trace()

    def fast_forecast(
        self, ensemble: Tensor, steps: int, rows: Tensor, backend: Backend
    ) -> tuple[Tensor, Tensor, Tensor] | None:
        history = []
        for _ in range(steps if self._limits.transformed is None else 0):
            if (found := self.model.fast_forecast(self._limits.clamp(ensemble), 1, rows, backend)) is None:
                return None
            ensemble = found[0]
            history.append(found[1:])
        if not history:
            return None
        means, spreads = (torch.cat(parts, dim=1) for parts in zip(*history, strict=True))
        return ensemble, means, spreads
