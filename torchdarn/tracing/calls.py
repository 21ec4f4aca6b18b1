"""One call of a listed operation.

The library is always called too, on samples. So it checks the arguments itself, and decides the type, the dtype and the
shape of the result. The operation's rule has only to give the entries.
"""

import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from torchdarn.tracing import formulas
from torchdarn.tracing.arrays import (
    BOOL,
    FLOAT,
    INT,
    LARGEST_WHOLE,
    Array,
    Entries,
    Kind,
    StateAxis,
    as_objects,
    each,
    kind_and_numbers,
    leaves,
    map_leaves,
)
from torchdarn.tracing.graph import Graph, Symbol, Untraceable, Value, apply, as_truth, where

_CALLS_FOR_A_NODE = 3  # moves make no node, and a loop of them must end too


class Trace:
    """What the calls of one traced function share."""

    def __init__(self, graph: Graph, precision: np.dtype) -> None:
        self.graph = graph
        self.precision = precision  # of the states
        self.hides_gradients = False  # from torch, whose derivative is then not the true one
        self.has_mixed_numbers = False  # some that are taken for Python's may at times be NumPy's
        self.start_path()

    def start_path(self) -> None:
        self.doubt: Value = False
        self._calls = 0

    def count_call(self) -> None:
        self._calls += 1
        self.graph.require_room(self._calls // _CALLS_FOR_A_NODE)

    def doubt_if(self, condition: Value) -> None:
        """Where this holds the function may raise, or differ from a kernel. The kernel then gives NaN."""
        if condition is not False:
            self.doubt = condition if self.doubt is False else formulas.either(self.doubt, condition)

    def as_whole(self, value: Value) -> Value:
        self.doubt_if(formulas.negation(formulas.less(formulas.absolute(value), LARGEST_WHOLE)))
        return value + 0.0  # there is no whole -0

    def cast(self, values: np.ndarray, source: np.dtype, target: np.dtype) -> np.ndarray:
        """Entries of one dtype, as objects of another."""
        if values.dtype != object:
            return as_objects(values.astype(target))
        if source == target or (target == FLOAT and source != BOOL):
            return values
        return each(lambda value: self._cast_one(value, source, target), values)

    def _cast_one(self, value: Value, source: np.dtype, target: np.dtype) -> Value:
        if target == BOOL:
            return as_truth(value)
        if type(value) is not Symbol:
            return float(np.asarray(value).astype(target))
        if source == BOOL or target == self.precision:
            return value
        if target != INT:
            raise Untraceable(f"it converts the state to {target}")
        return self.as_whole(apply("trunc", value))

    def with_doubt(self, values: list[Value]) -> list[Value]:
        return [where(self.doubt, math.nan, value) for value in values]


@dataclass
class Call:
    """What a rule is told beside the arguments."""

    trace: Trace
    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    named: dict[str, Any]
    samples: tuple[Any, ...]  # of the `arguments`
    sample: Any  # of the result

    @cached_property
    def _result(self) -> tuple[Kind, np.ndarray]:
        return kind_and_numbers(self.sample)

    @property
    def kind(self) -> Kind:
        return self._result[0]

    @property
    def numbers(self) -> np.ndarray:
        """The result's sample, as a NumPy array."""
        return self._result[1]

    @property
    def dtype(self) -> np.dtype:
        return self.numbers.dtype

    def require_arithmetic(self, dtype: np.dtype) -> None:
        """A kernel computes in doubles."""
        if dtype not in (BOOL, INT, FLOAT, self.trace.precision):
            raise Untraceable(f"it computes in {dtype}")


@dataclass(frozen=True)
class Operation:
    """A library's function, and the rule for its entries.

    The rule's parameters, after the `Call`, are the library's own in its order, as far as they are accepted.
    """

    name: str
    function: Callable[..., Any]
    rule: Callable[..., Any]
    gives_new_array: bool = True  # so that the library can work it out alone, where all its arguments are known

    @cached_property
    def signature(self) -> inspect.Signature:
        return inspect.signature(self.rule)


def sample_of(value: Any) -> Any:
    def sample_leaf(leaf: Any) -> Any:
        if isinstance(leaf, Array):
            return leaf.sample()
        return 1 if isinstance(leaf, StateAxis) else leaf

    return map_leaves(sample_leaf, value)


def _is_known(value: Any) -> bool:
    return all(leaf.is_known if isinstance(leaf, Array) else not isinstance(leaf, StateAxis) for leaf in leaves(value))


def perform(trace: Trace, operation: Operation, arguments: tuple[Any, ...], named: dict[str, Any]) -> Any:
    """The result of the operation: an `Array`, a sequence of them, or a plain value."""
    trace.count_call()
    try:
        operation.signature.bind(None, *arguments, **named)
    except TypeError as error:
        raise Untraceable(f"it calls {operation.name} in a way that is not listed ({error})") from None
    samples = sample_of(arguments)
    sample = operation.function(*samples, **sample_of(named))
    if operation.gives_new_array and _is_known([arguments, named]):
        return Array.constant(sample)
    call = Call(trace, operation.function, arguments, named, samples, sample)
    found = operation.rule(call, *arguments, **named)
    result = array_of(call, found) if isinstance(found, Entries) else found
    floats = [leaf for leaf in leaves([arguments, named]) if _is_float(leaf)]
    if floats and all(isinstance(leaf, Array) and leaf.may_be_whole for leaf in floats):
        for array in leaves(result):
            array.may_be_whole = True
    return result


def _is_float(leaf: Any) -> bool:
    return leaf.dtype.kind == "f" if isinstance(leaf, Array) else leaf is float or type(leaf) is float


def array_of(call: Call, entries: Entries) -> Array:
    """A new array with these entries, and of the type that the library gives."""
    if entries.values.shape != call.numbers.shape:
        raise Untraceable("it gives an array another shape in a way that is not listed")
    return Array.of(call.kind, call.dtype, entries.values, entries.axes)
