"""A user's own model: a step function or the right-hand side of an ODE."""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from torchdarn.errors import InputError
from torchdarn.models.base import Model, Substep
from torchdarn.models.integrator import count_substeps, rk4
from torchdarn.numerics import inputs
from torchdarn.numerics.clock import Clock
from torchdarn.numerics.functions import UserFunction
from torchdarn.numerics.inputs import StateFunction
from torchdarn.tracing.functions import Tracer, count_inputs, trace_function
from torchdarn.tracing.graph import Value


@dataclass(frozen=True)
class ODE:
    """`ODE(tendency, dt, substeps=1)`: a model given by its right-hand side `tendency(x)` or `tendency(x, t)`.

    One model step lasts `dt`, and is made of `substeps` Runge-Kutta steps.
    """

    tendency: StateFunction
    dt: float
    substeps: int = 1

    def __post_init__(self) -> None:
        inputs.setting(self.dt, "dt")
        inputs.count(self.substeps, "substeps")


class CustomModel(Model):
    """The last `parameter_count` variables are parameters, which a step leaves as they are."""

    function: UserFunction

    def __init__(
        self, model: StateFunction | ODE, name: str, sample: Tensor, clock: Clock, parameter_count: int
    ) -> None:
        self.ode, self.dt = model if isinstance(model, ODE) else None, clock.dt
        function = model.tendency if isinstance(model, ODE) else model
        self.function = UserFunction(function, name, sample, parameter_count, clock)
        self.is_ode, self.is_regular = self.ode is not None, clock.model_times is None
        self.size, self.draws_noise = sample.shape[-1] - parameter_count, self.function.draws_noise
        if self.function.size != self.size:
            raise InputError(f"{name} must keep the state's size {self.size}, but returned {self.function.size}")
        if torch.is_grad_enabled() and not self.function.differentiable:
            raise InputError(f"{name} cannot be differentiated; write it in torch, or pass differentiable=False")

    def _evaluate(self, states: Tensor, time: float, step: int | None = None, inputs: Tensor | None = None) -> Tensor:
        result = self.function(states if self.limits is None else self.limits.clamp(states), time, step, False, inputs)
        if not self.function.parameter_count:
            return result
        parameters = states[..., self.size :]
        return torch.cat([result, torch.zeros_like(parameters) if self.ode else parameters], dim=-1)

    def _irregular_step(self, states: Tensor, step: int, inputs: Tensor | None) -> Tensor:
        interval = self.function.clock.interval(step)
        if interval == 0:  # two readings at one time
            return states + 0
        if self.ode is None:
            return self._evaluate(states, step * self.dt, step, inputs)

        def tendency(states: Tensor, elapsed: float) -> Tensor:
            return self._evaluate(states, (step + elapsed / interval) * self.dt, step, inputs)

        count = count_substeps(interval, self.dt / self.ode.substeps)
        for substep in range(count):
            states = rk4(tendency, states, interval * substep / count, interval / count)
        return states

    def formula(self, tracer: Tracer, state: list[Value], columns: list[Value]) -> list[Value]:
        return trace_function(tracer, self.function, state + columns, len(state))

    def count_columns(self) -> int:
        return count_inputs(self.function)

    def columns(self, states: Tensor, steps: range, rows: Tensor, are_members: bool) -> Tensor:
        function = self.function
        if function.has_own_inputs:
            return torch.stack(
                [function.clock.inputs_of(states, at, function.name, rows, are_members) for at in steps], 1
            )
        return torch.stack([function.clock.inputs_at(at, function.name) for at in steps]).to(states)[None, :, None]

    def substeps(self, step: int) -> list[Substep]:
        """With the times that `step` gives the function."""
        clock = self.function.clock
        interval = self.dt if self.is_regular else clock.interval(step)
        if self.ode is None:
            return [Substep((clock.model_time(step * self.dt),) * 3, interval, interval)] * (interval > 0)
        if self.is_regular:
            length = self.dt / self.ode.substeps
            starts = (step * self.dt + substep * length for substep in range(self.ode.substeps))
            return [Substep((start, start + length / 2, start + length), interval, length) for start in starts]
        count, found = count_substeps(interval, self.dt / self.ode.substeps), []
        for substep in range(count):
            start, length = interval * substep / count, interval / count
            times = (clock.model_time((step + (start + share * length) / interval) * self.dt) for share in (0, 0.5, 1))
            found.append(Substep(tuple(times), interval, length))  # type: ignore[arg-type]
        return found

    def step_members(self, states: Tensor, time: float, rows: Tensor) -> Tensor:
        return self.step(states, time, rows, are_members=True)

    def step(self, states: Tensor, time: float, rows: Tensor, are_members: bool = False) -> Tensor:
        own = self.function.own_inputs(states, time, None, rows, are_members)
        if self.function.clock.model_times is not None:
            return self._irregular_step(states, self.function.clock.step_at(time), own)
        if self.ode is None:
            return self._evaluate(states, time, None, own)
        dt, tendency = self.dt / self.ode.substeps, self._evaluate
        if set(self.function.extras) & {"step", "inputs"}:  # all stages get those of the step
            tendency = partial(self._evaluate, step=self.function.clock.step_at(time), inputs=own)
        for substep in range(self.ode.substeps):
            states = rk4(tendency, states, time + substep * dt, dt)
        return states


class WithKnownParameters(Model):
    """A user's model as the truth, which has no parameters in its state."""

    def __init__(self, model: StateFunction | ODE, name: str, sample: Tensor, clock: Clock, parameters: Tensor) -> None:
        self.parameters = parameters.to(sample)
        self.whole = CustomModel(model, name, self._append_parameters(sample), clock, len(parameters))
        self.dt, self.draws_noise = self.whole.dt, self.whole.draws_noise

    def _append_parameters(self, states: Tensor) -> Tensor:
        return torch.cat([states, self.parameters.expand(*states.shape[:-1], -1)], dim=-1)

    def step(self, states: Tensor, time: float, rows: Tensor) -> Tensor:
        return self.whole.step(self._append_parameters(states), time, rows)[..., : states.shape[-1]]
