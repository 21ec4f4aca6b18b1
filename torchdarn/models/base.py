"""What the forecast needs of a model."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchdarn.numerics.backend import Backend
from torchdarn.numerics.functions import UserFunction
from torchdarn.numerics.limits import Limits
from torchdarn.tracing.functions import Tracer
from torchdarn.tracing.graph import Value


class Substep(NamedTuple):
    times: tuple[float, float, float]  # the model's, at its start, middle and end
    interval: float  # of the whole step
    length: float


class Route(NamedTuple):
    """Steps that a kernel is asked to take at once. It may take fewer."""

    steps: range
    rows: Tensor
    are_members: bool
    wants_path: bool
    noise: Callable[[range], Tensor] | None  # [batch, step, member, state], to add after each step but the last


class Leap(NamedTuple):
    states: Tensor
    steps: int
    path: Tensor | None  # [step, batch, member, state]: the states after each earlier step, if they were wanted
    is_finite: bool


class ModelProgram(NamedTuple):
    """A traced model and some of its steps, as a kernel takes them."""

    address: int
    is_ode: bool
    constants: np.ndarray
    columns: np.ndarray  # those of `Model.columns`
    bounds: np.ndarray  # [2, state or 0]
    scalars: np.ndarray  # the `SCALARS`, [substep, stage, scalar]
    ends: np.ndarray  # the first substep of each step, and of the one after the last


class Model(ABC):
    dt: float = 1.0
    draws_noise = False  # if so, running it again gives another result
    function: UserFunction | None = None  # if it is a user's
    limits: Limits | None = None
    compiled_from: float = math.inf  # the step from which a traced model runs as a kernel
    sums_in_lanes = False  # its `fast_forecast` adds up the members four at a time
    is_ode = False  # its `formula` is a right-hand side
    is_regular = True  # all its steps have the same substeps, but for their times

    @abstractmethod
    def step(self, states: Tensor, time: float, rows: Tensor) -> Tensor:
        """`states` [batch, member, state], one step after `time`. `rows` says which experiments they are."""

    def step_members(self, states: Tensor, time: float, rows: Tensor) -> Tensor:
        """`step`, for the run's own members in their order, since each may have inputs of its own."""
        return self.step(states, time, rows)

    def leap(self, states: Tensor, route: Route) -> Leap | None:
        """Steps in the kernel of a traced model, if it is one."""
        return None

    def program_for(self, states: Tensor, route: Route) -> ModelProgram | None:
        """For another kernel to take the route's last steps with: as many as `leap` would serve."""
        return None

    def forget_trace(self) -> None:  # noqa: B027
        """Its function may have been edited."""

    def fast_forecast(
        self, ensemble: Tensor, steps: int, rows: Tensor, backend: Backend
    ) -> tuple[Tensor, Tensor, Tensor] | None:
        """Several steps in a kernel that was written for the model, if it has one."""
        return None

    def fast_states(self, ensemble: Tensor, steps: int, rows: Tensor, backend: Backend) -> Tensor | None:
        """The same without the moments."""
        found = self.fast_forecast(ensemble, steps, rows, backend)
        return None if found is None else found[0]

    # What `Traced` asks of the model inside it.

    def formula(self, tracer: Tracer, state: list[Value], columns: list[Value]) -> list[Value]:
        """One step, or the right-hand side, of all but the parameters."""
        raise NotImplementedError

    def count_columns(self) -> int:
        """Of those that the formula takes after the state."""
        raise NotImplementedError

    def columns(self, states: Tensor, steps: range, rows: Tensor, are_members: bool) -> Tensor:
        """What the formula takes after the state, [batch, step, member, column]. The first three may be shared."""
        raise NotImplementedError

    def substeps(self, step: int) -> list[Substep]:
        return [Substep((step * self.dt,) * 3, self.dt, self.dt)]
