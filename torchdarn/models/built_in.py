"""What the built-in models share."""

import copy
import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from functools import partial
from typing import ClassVar, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchdarn.errors import InputError
from torchdarn.models.base import Model, Substep
from torchdarn.models.integrator import count_substeps, rk4
from torchdarn.numerics import host, inputs, statistics
from torchdarn.numerics.backend import Backend
from torchdarn.numerics.clock import Clock
from torchdarn.numerics.geometry import Geometry
from torchdarn.numerics.inputs import PerExperiment, Setting
from torchdarn.tracing.functions import Tracer, trace_torch
from torchdarn.tracing.graph import Value

States = TypeVar("States", Tensor, np.ndarray)
Forecast = tuple[Tensor, Tensor, Tensor]  # the last members, and the means and spreads of each step
ParameterValues = Mapping[str, Setting]


class FreeRun(NamedTuple):
    """Its first time units are `dropped`, and then `states` are kept, a `gap` of time apart."""

    dropped: float
    gap: float
    states: int


def any_number(value: PerExperiment, name: str) -> Setting:
    return inputs.setting(value, name, low=-np.inf)


class BuiltIn(ABC):
    _name: ClassVar[str] = "custom"
    _parameters: ClassVar[tuple[str, ...]] = ()  # each may differ between experiments, or be estimated
    _spin_up: ClassVar[int] = 500
    _free_run: ClassVar[FreeRun | None] = None  # where draws from a normal distribution would be no states of it
    _fast_forecast: Callable[[Tensor, dict[str, Tensor], int, Backend], Forecast] | None = None

    def __init__(self, size: int, dt: float, smallest: int = 1) -> None:
        self.size, self.dt = int(inputs.count(size, "size", smallest, 2.0**53)), float(inputs.setting(dt, "dt"))

    @abstractmethod
    def _step(self, states: Tensor, values: ParameterValues) -> Tensor:
        """One step. Each of the parameters' `values` is a number, or broadcasts against `states[..., 0]`."""

    def _last_states(self, ensemble: Tensor, values: dict[str, Tensor], steps: int, backend: Backend) -> Tensor:
        """Of a model with a kernel, where its moments are not wanted."""
        assert self._fast_forecast is not None
        return self._fast_forecast(ensemble, values, steps, backend)[0]

    def _first_states(self, offsets: Tensor) -> Tensor:
        """States [batch, 1, state] to spin up from, given small random ones."""
        return offsets

    def _geometry(self) -> Geometry:
        return Geometry.ring(self.size)

    def _values(self) -> dict[str, Setting]:
        return {name: getattr(self, name) for name in self._parameters}

    def __call__(self, states: States) -> States:
        """One step of `[..., state]`, as a tensor or a NumPy array."""
        given: Tensor = states if isinstance(states, Tensor) else inputs.as_tensor(states, "states", allow_nan=True)
        if given.shape[-1:] != (self.size,):
            raise InputError(f"{self!r} takes [..., {self.size}], got shape {list(given.shape)}")
        shape = -1, *[1] * (given.ndim - 2)
        values = {n: v.to(given).reshape(shape) if isinstance(v, Tensor) else v for n, v in self._values().items()}
        result = self._step(given, values)
        return result if isinstance(states, Tensor) else result.numpy()

    def __repr__(self) -> str:
        names = inspect.signature(type(self)).parameters
        return f"{type(self).__name__}({', '.join(f'{name}={inputs.brief(getattr(self, name))}' for name in names)})"


class BuiltInODE(BuiltIn):
    """One whose step is a Runge-Kutta step, and so serves any `dt`."""

    @abstractmethod
    def _tendency(self, states: Tensor, values: ParameterValues) -> Tensor: ...

    def _step(self, states: Tensor, values: ParameterValues) -> Tensor:
        return rk4(lambda point, _: self._tendency(point, values), states, 0.0, self.dt)


class ModelTraits(NamedTuple):
    name: str  # on the command line
    parameters: tuple[str, ...]
    spin_up: int
    free_run: FreeRun | None


def traits_of(model: object) -> ModelTraits:
    """Of a built-in model or its class. Any other model has the defaults."""
    kind = model if isinstance(model, type) else type(model)
    kind = kind if issubclass(kind, BuiltIn) else BuiltIn
    return ModelTraits(kind._name, kind._parameters, kind._spin_up, kind._free_run)


def geometry_of(model: BuiltIn) -> Geometry:
    return model._geometry()


def first_states(model: BuiltIn, offsets: Tensor) -> Tensor:
    return model._first_states(offsets)


def check_estimated(model: BuiltIn, names: list[str], argument: str) -> None:
    for name in (name for name in names if name not in model._parameters):
        known = ", ".join(model._parameters) or "none"
        raise InputError(f"{argument}: {type(model).__name__} has no {name} to estimate; it has {known}")


def settings_of(model: BuiltIn) -> dict[str, object]:
    found = {name: getattr(model, name) for name in inspect.signature(type(model)).parameters}
    plain = {name: value.tolist() if isinstance(value, Tensor) else value for name, value in found.items()}
    return {"name": model._name, "size": model.size} | plain


def batch_sizes(model: object) -> dict[str, int]:
    """Those of a built-in model's parameters that differ between experiments."""
    values = model._values() if isinstance(model, BuiltIn) else {}
    return {name: len(value) for name, value in values.items() if isinstance(value, Tensor)}


def distinct_models(model: BuiltIn) -> tuple[list[BuiltIn], list[int]]:
    """The different models among the experiments, and which of them each has. One stands for all."""
    columns = [torch.as_tensor(own, dtype=torch.float64, device="cpu").reshape(-1) for own in model._values().values()]
    lists = [column.tolist() for column in torch.broadcast_tensors(*columns)] if columns else []
    rows = list(zip(*lists, strict=True)) or [()]
    models = {row: copy.copy(model) for row in rows}
    for row, own in models.items():
        vars(own).update(zip(model._parameters, row, strict=True))
    places = {row: place for place, row in enumerate(models)}
    return list(models.values()), [places[row] for row in rows] if len(models) > 1 else [0]


def forecast_step_by_step(model: BuiltIn, ensemble: Tensor, values: dict[str, Tensor], steps: int) -> Forecast:
    """What a model's kernel mirrors. Each of the parameters' `values` is [batch]."""
    columns, moments = {name: own[:, None] for name, own in values.items()}, []
    for _ in range(steps):
        moments.append(statistics.moments(ensemble := model._step(ensemble, columns)))
    means, spreads = (torch.stack(parts, 1) for parts in zip(*moments, strict=True))
    return ensemble, means, spreads


def _with_values(
    function: Callable[..., Tensor], fixed: dict[str, Setting], names: list[str], states: Tensor, *columns: Tensor
) -> Tensor:
    """A model's step or tendency, where the parameters of these `names` come as `columns` [..., 1]."""
    return function(states, fixed | {name: column[..., 0] for name, column in zip(names, columns, strict=True)})


class BoundBuiltIn(Model):
    """In one run. The parameters that are `estimated` are the last variables of the state."""

    def __init__(self, model: BuiltIn, like: Tensor, estimated: list[str]) -> None:
        if like.shape[-1] != model.size + len(estimated):
            wanted = f"{model.size} variables" + f" and {len(estimated)} parameters" * bool(estimated)
            raise InputError(f"{model!r} has {wanted}, but the ensemble has {like.shape[-1]} columns")
        check_estimated(model, estimated, "parameters")
        self.model, self.dt, self.estimated, self.batch = model, model.dt, estimated, len(like)
        self.is_ode = isinstance(model, BuiltInODE)
        self.sums_in_lanes = model._fast_forecast is not None and not estimated
        self._dtype = like.dtype
        self._device = like.device
        self.forget_trace()

    def forget_trace(self) -> None:
        self._varying = [name for name, value in self.model._values().items() if isinstance(value, Tensor)]
        self.values = {
            name: torch.as_tensor(value, dtype=self._dtype, device=self._device).expand(self.batch).contiguous()
            for name, value in self.model._values().items()
        }

    def step(self, states: Tensor, time: float, rows: Tensor) -> Tensor:
        size, given = self.model.size, self.model._values()
        values = {
            name: self.values[name][rows, None] if isinstance(own, Tensor) else own for name, own in given.items()
        }
        if not self.estimated:
            return self.model._step(states, values)
        values |= zip(self.estimated, states[..., size:].unbind(-1), strict=True)
        return torch.cat([self.model._step(states[..., :size], values), states[..., size:]], dim=-1)

    def formula(self, tracer: Tracer, state: list[Value], columns: list[Value]) -> list[Value]:
        model = self.model
        function = model._tendency if isinstance(model, BuiltInODE) else model._step
        # An estimated parameter takes the place of one that differs between the experiments.
        varying = dict(zip(self._varying, columns, strict=True))
        varying |= zip(self.estimated, state[model.size :], strict=True)
        fixed = {name: value for name, value in model._values().items() if name not in varying}
        with_values = partial(_with_values, function, fixed, list(varying))
        return trace_torch(tracer, with_values, state[: model.size], *([column] for column in varying.values()))

    def count_columns(self) -> int:
        return len(self._varying)

    def columns(self, states: Tensor, steps: range, rows: Tensor, are_members: bool) -> Tensor:
        return torch.stack([self.values[name][rows] for name in self._varying], -1)[:, None, None]

    def fast_forecast(self, ensemble: Tensor, steps: int, rows: Tensor, backend: Backend) -> Forecast | None:
        if self.model._fast_forecast is None or self.estimated or not self.is_regular:
            return None
        return self.model._fast_forecast(ensemble, self._values_of(rows), steps, backend)

    def fast_states(self, ensemble: Tensor, steps: int, rows: Tensor, backend: Backend) -> Tensor | None:
        if self.model._fast_forecast is None or self.estimated or not self.is_regular:
            return None
        return self.model._last_states(ensemble, self._values_of(rows), steps, backend)

    def _values_of(self, rows: Tensor) -> dict[str, Tensor]:
        if rows.shape[0] != self.batch:
            return {name: own[rows] for name, own in self.values.items()}
        for own in self.values.values():
            host.pin(own)
        return self.values


class IrregularBuiltIn(BoundBuiltIn):
    """One that takes as many of its own steps as each interval needs."""

    def __init__(self, model: BuiltIn, like: Tensor, estimated: list[str], clock: Clock) -> None:
        if not isinstance(model, BuiltInODE):
            raise InputError(
                f"{type(model).__name__} has steps of one length only; for irregular times write a function of dt"
            )
        super().__init__(copy.copy(model), like, estimated)
        self.clock, self.is_regular, self.sums_in_lanes = clock, False, False

    def substeps(self, step: int) -> list[Substep]:
        interval = self.clock.interval(step)
        count = count_substeps(interval, self.dt)
        return [Substep((0.0, 0.0, 0.0), interval, interval / count) for _ in range(count)]

    def step(self, states: Tensor, time: float, rows: Tensor) -> Tensor:
        for substep in self.substeps(self.clock.step_at(time)):
            self.model.dt = substep.length
            states = super().step(states, time, rows)
        return states
