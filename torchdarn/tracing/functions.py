"""From a model's or an operator's function to its values as symbols."""

import functools
import warnings
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from typing import Any, NamedTuple

import numpy as np
import torch

from torchdarn.numerics.clock import Track
from torchdarn.numerics.field_functions import OnFields
from torchdarn.numerics.functions import UserFunction
from torchdarn.numerics.per_member import PerMember
from torchdarn.process.warning_filters import catch_warnings
from torchdarn.tracing.arrays import EXPERIMENTS, FLOAT, INT, MEMBERS, Array, Axes, Kind, refuse_mixing
from torchdarn.tracing.calls import Trace
from torchdarn.tracing.graph import Graph, Untraceable, Value
from torchdarn.tracing.moves import whole
from torchdarn.tracing.reading import Reader
from torchdarn.tracing.stand_ins import unwrap, wrap

SCALARS = ("t", "step", "dt", "length")  # the model's time, its step, the step's interval, and a substep's length
_MOST_OPERATIONS = 20_000  # which compile in about a second
_MOST_IF_ASKED = 200_000


class Tracer:
    """Traces functions into one graph. They get their states as `precision`."""

    def __init__(self, is_asked_for: bool, precision: torch.dtype) -> None:
        self.graph = Graph(_MOST_IF_ASKED if is_asked_for else _MOST_OPERATIONS)
        self.trace = Trace(self.graph, np.dtype(str(precision).removeprefix("torch.")))
        self.reader = Reader(self.trace)
        self.doubts: list[Value] = []  # where one of them holds, the kernel must not be believed

    def columns(self, count: int, first: int = 0) -> list[Value]:
        return [self.graph.symbol("column", first + place) for place in range(count)]

    def array(self, values: Any, kind: Kind, axes: Axes = (EXPERIMENTS, MEMBERS)) -> Any:
        """The stand-in for an array in which each state has these values. The states lie along the `axes`."""
        entries = np.array(values, object)
        all_axes = (*axes, *[None] * entries.ndim)
        return wrap(self.trace, Array.of(kind, self.trace.precision, entries[(None,) * len(axes)], all_axes))

    def scalar(self, name: str) -> Any:
        value = np.array(self.graph.symbol("scalar", SCALARS.index(name)), object)
        return wrap(self.trace, Array.of(Kind.PYTHON, INT if name == "step" else FLOAT, value, ()))

    def entries(self, result: Any, axes: Axes = (EXPERIMENTS, MEMBERS)) -> np.ndarray:
        """One state's part of a function's result."""
        array = whole(self.trace, unwrap(result))
        leading = array.axes[: len(axes)]
        if len(leading) < len(axes) or any(found is not wanted for found, wanted in zip(leading, axes, strict=True)):
            refuse_mixing()
        return array.objects()[(0,) * len(axes) + (...,)]

    def values(self, evaluate: Callable[[], np.ndarray]) -> list[Value]:
        """What `evaluate` gives, over all the ways through its branches. It reads the function that it calls."""

        def one_way() -> list[Value]:
            self.trace.start_path()
            return [*evaluate().flat, self.trace.doubt]

        try:
            with np.errstate(all="ignore"), catch_warnings(), torch.no_grad():
                warnings.simplefilter("ignore")
                *values, doubt = self.graph.follow_branches(one_way)
        except Untraceable:
            raise
        except Exception as error:
            first_line = str(error).partition("\n")[0]
            raise Untraceable(f"its copy raises {type(error).__name__}: {first_line}") from None
        self.doubts.append(doubt)
        return values

    def doubted(self, values: list[Value]) -> list[Value]:
        """NaN wherever a function might have raised."""
        self.trace.start_path()
        for doubt in self.doubts:
            self.trace.doubt_if(doubt)
        return self.trace.with_doubt(values)


class _Layout(NamedTuple):
    """How a function gets its states."""

    kind: Kind
    axes: Axes


def _named_arguments(
    tracer: Tracer, function: UserFunction, layout: _Layout, parameters: list[Value], inputs: list[Value]
) -> dict[str, Any]:
    named = {}
    for name in function.extras:
        if name == "parameters":
            named[name] = tracer.array(parameters, *layout)
        elif name == "inputs":
            named[name] = tracer.array(inputs, layout.kind, layout.axes if function.has_own_inputs else ())
        elif name == "locations":
            track = function.clock.track
            if type(track) is not Track or len(track.points) > 1:
                raise Untraceable("it takes the locations of sensors that move")
            named[name] = tracer.array(track.at(0).tolist(), layout.kind, ())
        else:
            tracer.trace.has_mixed_numbers |= isinstance(function.clock.dt, np.generic)
            named[name] = tracer.scalar("t" if name == "time" else name)
    return named


def _on_fields(tracer: Tracer, adapter: OnFields, layout: _Layout, states: list[Value], call: Callable) -> np.ndarray:
    """What the adapter does, on one state."""
    grids = adapter.fields.unflatten(np.array(states, object))
    if isinstance(grids, Mapping):
        result = call({name: tracer.array(grid, *layout) for name, grid in grids.items()})
    else:
        result = call(tracer.array(grids, *layout))
    if isinstance(result, dict):
        return adapter.fields.flatten({name: tracer.entries(part, layout.axes) for name, part in result.items()}, ())
    entries = tracer.entries(result, layout.axes)
    return adapter.fields.flatten(entries, ()) if adapter.is_model else entries.ravel()


def trace_function(tracer: Tracer, function: UserFunction, columns: list[Value], size: int) -> list[Value]:
    """Its values for a state. The `columns` are the `size` variables with their parameters, and then the inputs."""
    is_per_member = isinstance(function.function, PerMember)
    written = function.function.f if isinstance(function.function, PerMember) else function.function
    layout = _Layout(
        Kind.TORCH if function.takes_tensors else Kind.NUMPY, () if is_per_member else (EXPERIMENTS, MEMBERS)
    )
    first_parameter = size - function.parameter_count

    def evaluate() -> np.ndarray:
        copy = tracer.reader.read(written.function if isinstance(written, OnFields) else written, function.name)
        named = _named_arguments(tracer, function, layout, columns[first_parameter:size], columns[size:])
        call = functools.partial(function.call_with, copy, named=named)
        if isinstance(written, OnFields):
            entries = _on_fields(tracer, written, layout, columns[:first_parameter], call)
        else:
            entries = tracer.entries(call(tracer.array(columns[:first_parameter], *layout)), layout.axes)
        if entries.ndim > 1 or entries.size != function.size:
            raise Untraceable("the size of its result depends on the state or the time")
        return entries

    with function.meaning_of_tensors() if function.native else nullcontext():
        return tracer.values(evaluate)


def trace_jacobian(
    tracer: Tracer, function: UserFunction, jacobian: Callable[..., Any], columns: list[Value], size: int
) -> np.ndarray:
    """[sensor, state], of the Jacobian that the user has written for an operator."""
    layout = _Layout(Kind.NUMPY if function.takes_numpy else Kind.TORCH, (EXPERIMENTS, MEMBERS))

    def evaluate() -> np.ndarray:
        copy = tracer.reader.read(jacobian, f"{function.name}.jacobian")
        named = _named_arguments(tracer, function, layout, [], columns[size:])
        result = copy(tracer.array(columns[:size], *layout), **named)
        axes = layout.axes if whole(tracer.trace, unwrap(result)).holds_states else ()
        return np.broadcast_to(tracer.entries(result, axes), (function.size, size))

    return np.array(tracer.values(evaluate), object).reshape(function.size, size)


def trace_torch(tracer: Tracer, function: Callable[..., Any], *columns: list[Value]) -> list[Value]:
    """The values of a function of ours, which takes a tensor `[..., column]` for each list of columns."""

    def evaluate() -> np.ndarray:
        copy = tracer.reader.read(function, "it")
        return tracer.entries(copy(*(tracer.array(values, Kind.TORCH) for values in columns)))

    return tracer.values(evaluate)


def count_inputs(function: UserFunction | None) -> int:
    inputs = None if function is None or "inputs" not in function.extras else function.clock.inputs
    return 0 if inputs is None else inputs.shape[-1]
