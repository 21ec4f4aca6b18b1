"""A model that is traced and compiled once a run has gone on long enough to gain by it.

When that is depends on the step alone. So an experiment has the same bits in any batch, in pieces and after a resume.
"""

import warnings
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from torchdarn import kernels
from torchdarn.models.base import Leap, Model, ModelProgram, Route
from torchdarn.numerics import kernel_registry
from torchdarn.numerics.backend import Backend
from torchdarn.numerics.limits import Limits
from torchdarn.numerics.per_member import PerMember
from torchdarn.tracing import formulas
from torchdarn.tracing.checks import Checks, agree
from torchdarn.tracing.functions import SCALARS, Tracer
from torchdarn.tracing.graph import Program, Untraceable, Value
from torchdarn.tracing.reading import Reader

if TYPE_CHECKING:
    from torchdarn.kernels.jit.programs import Compiled

_FIRST_CALLS = 64  # and one for each variable: they take about as long as tracing and compiling
_LONGEST_KEPT_PLAN = 128  # steps
_VALUES_AT_ONCE = 2**20  # of the noise and the path
_NOTHING = np.empty((1, 0, 1, 0))


def _first_step(model: Model, like: Tensor) -> int:
    calls = max(len(model.substeps(0)), 1) * (4 if model.is_ode else 1)
    if model.function is not None and isinstance(model.function.function, PerMember):
        calls *= like.shape[1]
    return (_FIRST_CALLS + like.shape[-1]) // calls


def with_tracing(
    model: Model, like: Tensor, backend: Backend, limits: Limits | None = None, spin_up: int | None = None
) -> Model:
    """`spin_up` is given for a truth, which is compiled only if it keeps every bit: else a seed would mean another."""
    function = None if model.function is None else model.function.function
    wanted = like.dtype is torch.float64 and getattr(function, "executor", None) is None
    if not backend.syncs_freely or not (wanted or backend.compile):
        return model
    first_step = 0 if backend.compile else _first_step(model, like) - (spin_up or 0)
    return Traced(model, backend, limits, first_step, keeps_bits=spin_up is not None)


class Traced(Model):
    """A plain model runs as a kernel, and any other as it is.

    The kernel is compared with the function at its first step, and at intervals from then on.
    """

    compiled_from: int

    def __init__(
        self, model: Model, backend: Backend, limits: Limits | None, first_step: int, keeps_bits: bool
    ) -> None:
        self.model = model
        self.dt = model.dt
        self.draws_noise = model.draws_noise
        self.function = model.function
        self.sums_in_lanes = model.sums_in_lanes
        self.is_regular = model.is_regular
        self.compiled_from = first_step
        self._name = "the model" if model.function is None else model.function.name
        self._backend = backend
        self._keeps_bits = keeps_bits
        self._bounds = (
            np.empty((2, 0)) if limits is None else torch.stack([limits.lower, limits.upper]).double().numpy()
        )
        model.limits = limits  # the stages of a step keep them too
        self.forget_trace()

    def forget_trace(self) -> None:
        self.model.forget_trace()
        self.refusal: str | None = None
        self._code: Compiled | None = None
        self._reader: Reader | None = None
        self._checks = Checks(self._name)
        self._careful_until = self.compiled_from
        self._plans: dict[int, tuple[np.ndarray, np.ndarray]] = {}  # by their lengths, if they are the same at any time

    def step(self, states: Tensor, time: float, rows: Tensor) -> Tensor:
        return self.model.step(states, time, rows)

    def step_members(self, states: Tensor, time: float, rows: Tensor) -> Tensor:
        return self.model.step_members(states, time, rows)

    def fast_forecast(
        self, ensemble: Tensor, steps: int, rows: Tensor, backend: Backend
    ) -> tuple[Tensor, Tensor, Tensor] | None:
        return self.model.fast_forecast(ensemble, steps, rows, backend)

    def fast_states(self, ensemble: Tensor, steps: int, rows: Tensor, backend: Backend) -> Tensor | None:
        return self.model.fast_states(ensemble, steps, rows, backend)

    def leap(self, states: Tensor, route: Route) -> Leap | None:
        steps = route.steps
        if steps.start < self.compiled_from or not self._has_kernel(states):
            return None
        if self._checks.is_due(steps.start):
            return self._checked_step(states, route)
        if route.wants_path or route.noise is not None:
            steps = steps[: 1 + _VALUES_AT_ONCE // states.numel()]
        leap = self._run(states, route, steps[:1] if steps.start < self._careful_until else steps)
        if leap.is_finite:
            return leap
        if leap.steps > 1:  # step by step, so that each failure is seen where it happens
            self._careful_until = steps.stop
            return self.leap(states, route)
        # The function has the last word on states that fail. It may raise there, or tell what the error was.
        is_finite = leap.states.isfinite().all(-1, keepdim=True)
        return leap._replace(states=leap.states.where(is_finite, self._plain_step(states, route)))

    def program_for(self, states: Tensor, route: Route) -> ModelProgram | None:
        steps = range(max(route.steps.start, self.compiled_from), route.steps.stop)
        if not steps or not self._has_kernel(states):
            return None
        if self._checks.is_due(steps.start):
            self._checked_step(states, route._replace(steps=steps, wants_path=False))
        return self._program(states, route, steps) if self.refusal is None else None

    def _plain_step(self, states: Tensor, route: Route) -> Tensor:
        step = self.model.step_members if route.are_members else self.model.step
        limits = self.model.limits
        return step(states if limits is None else limits.clamp(states), route.steps.start * self.dt, route.rows)

    def _refuse(self, reason: str) -> None:
        self.refusal = reason
        if self._backend.compile:
            warnings.warn(f"compile=true cannot make a kernel of {self._name}: {reason}", stacklevel=1)

    def _has_kernel(self, states: Tensor) -> bool:
        """Makes it if need be. The user's function is not called for that."""
        if self.refusal is not None:
            return False
        if self._reader is None:
            try:
                self._code = kernels.jit.programs.compile_program(self._trace(states))
            except Untraceable as error:
                self._refuse(str(error))
        elif (changed := self._reader.changed()) is not None:
            self._refuse(f"{changed} has changed during the run")
        return self.refusal is None

    def _checked_step(self, states: Tensor, route: Route) -> Leap | None:
        plain = self._plain_step(states, route)
        try:
            leap = self._run(states, route, route.steps[:1])
        except kernel_registry.KernelError as error:
            kernel_registry.give_up(error.__cause__ or error)
            self._refuse("Numba cannot be used")
            return None
        if not agree(leap.states, plain):
            self.refusal = self._checks.fail(route.steps.start)
            return None
        if self._keeps_bits and not torch.equal(leap.states, plain):
            self._refuse("its rounding would change")
            return None
        self._checks.succeed(route.steps.start)
        self._backend.kernels_used.add("traced.advance")
        return leap._replace(states=leap.states.where(leap.states.isfinite().all(-1, keepdim=True), plain))

    def _within_bounds(self, state: list[Value]) -> list[Value]:
        """A user's function gets no stage of a step outside them."""
        if self.function is None or not self._bounds.size:
            return state
        lowers, uppers = ([bound if abs(bound) < np.inf else None for bound in side] for side in self._bounds.tolist())
        return list(map(formulas.clip, state, lowers, uppers))

    def _trace(self, like: Tensor) -> Program:
        tracer = Tracer(self._backend.compile, like.dtype)
        state = self._within_bounds(tracer.columns(like.shape[-1]))
        columns = tracer.columns(self.model.count_columns(), first=len(state))
        values = tracer.doubted(self.model.formula(tracer, state, columns))
        unchanged = [*state, *columns][len(values) :]
        values += [0.0] * len(unchanged) if self.model.is_ode else unchanged
        program = tracer.graph.program(values, len(values))
        if self._keeps_bits and not program.is_exact:
            raise Untraceable("its rounding would change")
        self._reader = tracer.reader
        self._is_timeless = self.model.is_regular and not any(node[0] == "scalar" for node in program.nodes)
        return program

    def _plan(self, steps: range) -> tuple[np.ndarray, np.ndarray]:
        """The last two parts of a `ModelProgram`."""
        if self._is_timeless and len(steps) in self._plans:
            return self._plans[len(steps)]
        each = [self.model.substeps(step) for step in steps[: 1 if self._is_timeless else None]]
        rows = [
            (time, step, interval, length)
            for step, substeps in zip(steps, each, strict=False)
            for times, interval, length in substeps
            for time in times
        ]
        scalars = np.array(rows, np.float64).reshape(-1, 3, len(SCALARS))
        if not self._is_timeless:
            return scalars, np.cumsum([0, *map(len, each)])
        plan = np.tile(scalars, (len(steps), 1, 1)), len(scalars) * np.arange(len(steps) + 1)
        return self._plans.setdefault(len(steps), plan) if len(steps) < _LONGEST_KEPT_PLAN else plan

    def _program(self, states: Tensor, route: Route, steps: range) -> ModelProgram:
        assert self._code is not None
        columns = _NOTHING
        if self.model.count_columns():
            columns = kernels.jit.bridge.to_array(self.model.columns(states, steps, route.rows, route.are_members))
        return ModelProgram(
            self._code.address, self.model.is_ode, self._code.constants, columns, self._bounds, *self._plan(steps)
        )

    def _run(self, states: Tensor, route: Route, steps: range) -> Leap:
        bridge, count = kernels.jit.bridge, len(steps)
        noise = bridge.to_array(route.noise(steps[:-1])) if route.noise is not None and count > 1 else _NOTHING
        given, kept = bridge.to_array(states), count if route.wants_path else 1
        found, is_finite = kernels.models.traced.advance(self._program(states, route, steps), given, noise, kept)
        path = None if kept == 1 else torch.from_numpy(found[:-1]).to(states.dtype).unflatten(1, given.shape[:2])
        return Leap(bridge.to_tensor(found[-1].reshape(given.shape), states), count, path, is_finite)
