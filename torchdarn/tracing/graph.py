"""Symbols that note each operation done to them, and the program that results."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

# The operations have NumPy's names. These give the same bits everywhere; the others come from the C library.
ARITHMETIC = ("add", "subtract", "multiply", "divide", "negative", "absolute", "sqrt", "floor", "ceil", "trunc", "rint")
TRUTHS = ("less", "less_equal", "equal", "not_equal", "logical_and", "logical_or", "logical_not")
LIBRARY = {
    **{name: name for name in ("exp", "exp2", "expm1", "log", "log2", "log10", "log1p", "cbrt", "hypot", "fmod")},
    **{name: name for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "erf")},
    **{f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")},
    "power": "pow",
}
LEAVES = ("column", "scalar", "constant")  # a number of each state; one that all share; one that never changes
_MOST_PATHS = 64

Node = tuple[Any, ...]  # the operation, and the places of its operands or the number of a leaf
Value = Any  # a `Symbol`, a float or a bool


class Untraceable(Exception):
    """The function is not known to be plain arithmetic. The message says why."""


@dataclass(frozen=True)
class Program:
    """Each node follows its operands. Programs that differ only in their `constants` share their machine code."""

    nodes: tuple[Node, ...]
    outputs: tuple[int, ...]
    columns: int
    constants: np.ndarray
    is_exact: bool  # so that it has the bits of the function


class Graph:
    def __init__(self, most_nodes: int) -> None:
        self.nodes: list[Node] = []
        self.most_nodes = most_nodes
        self.is_exact = True
        self._symbols: dict[Node, Symbol] = {}
        self._decisions: dict[int, bool] = {}

    def require_room(self, count: int) -> None:
        if count > self.most_nodes:
            raise Untraceable("it has too many operations")

    def symbol(self, *node: Any) -> "Symbol":
        found = self._symbols.get(node)
        if found is None:
            self.require_room(len(self.nodes))
            found = Symbol(self, len(self.nodes), node[0] in TRUTHS)
            self._symbols[node] = found
            self.nodes.append(node)
        return found

    def at(self, place: int) -> "Symbol":
        return self._symbols[self.nodes[place]]

    def place_of(self, value: Value) -> int:
        if type(value) is Symbol:
            return value.place
        return self.symbol("constant", float(value).hex()).place  # as text, 0 differs from -0, and NaN equals itself

    def decide(self, value: Value) -> bool:
        """The side of an `if` that the present way through the function takes."""
        if type(value) is not Symbol:
            return bool(value)
        if len(self._decisions) > _MOST_PATHS:
            _refuse_paths()
        return self._decisions.setdefault(as_truth(value).place, True)

    def follow_branches(self, evaluate: Callable[[], Sequence[Value]]) -> list[Value]:
        """Call it once for each way through its `if` statements, and choose among the results by their conditions."""
        paths = iter(range(_MOST_PATHS))

        def below(decided: dict[int, bool]) -> list[Value]:
            if next(paths, None) is None:
                _refuse_paths()
            self._decisions = dict(decided)
            values = list(evaluate())
            taken = list(self._decisions.items())
            for depth in reversed(range(len(decided), len(taken))):
                place, _ = taken[depth]
                others = below(dict(taken[:depth]) | {place: False})
                values = [where(self.at(place), one, other) for one, other in zip(values, others, strict=True)]
            return values

        return below({})

    def program(self, values: Sequence[Value], columns: int) -> Program:
        """Of all that the values need. Each is finished before the next is begun, so that few wait in registers."""
        wanted = [self.place_of(value) for value in values]
        new_places: dict[int, int] = {}
        nodes: list[Node] = []
        constants: list[float] = []
        waiting = wanted[::-1]
        while waiting:
            place = waiting[-1]
            operation, *operands = self.nodes[place]
            missing = [] if operation in LEAVES else [operand for operand in operands if operand not in new_places]
            if missing:
                waiting += missing[::-1]
                continue
            waiting.pop()
            if place in new_places:
                continue
            if operation == "constant":
                constants.append(float.fromhex(operands[0]))
                operands = [len(constants) - 1]
            elif operation not in LEAVES:
                operands = [new_places[operand] for operand in operands]
            new_places[place] = len(nodes)
            nodes.append((operation, *operands))
        is_exact = self.is_exact and not any(node[0] in LIBRARY for node in nodes)
        outputs = tuple(new_places[place] for place in wanted)
        return Program(tuple(nodes), outputs, columns, np.array(constants), is_exact)


def _refuse_paths() -> NoReturn:
    raise Untraceable(f"it has over {_MOST_PATHS} ways through its branches; numpy.where has no such limit")


def apply(operation: str, *operands: Value) -> Value:
    """One of the graph's operations. A truth value counts as 0 or 1, and a number as true unless it is 0."""
    for operand in operands:
        if type(operand) is Symbol:
            graph = operand.graph
            return graph.symbol(operation, *map(graph.place_of, operands))
    if operation == "erf":
        return math.erf(operands[0])
    with np.errstate(all="ignore"):
        return getattr(np, operation)(*map(float, operands)).item()


def is_truth(value: Value) -> bool:
    return value.is_truth if type(value) is Symbol else isinstance(value, bool | np.bool_)


def as_truth(value: Value) -> Value:
    return value if is_truth(value) else apply("not_equal", value, 0.0)


def where(condition: Value, one: Value, other: Value) -> Value:
    if type(condition) is not Symbol:
        return one if condition else other
    if one is other:
        return one
    if is_truth(one) and is_truth(other):
        otherwise = apply("logical_and", apply("logical_not", condition), other)
        return apply("logical_or", apply("logical_and", condition, one), otherwise)
    return apply("where", condition, one, other)


def rounded_otherwise(value: Value) -> Value:
    """For a result that NumPy and torch reach by other roundings."""
    if type(value) is Symbol:
        value.graph.is_exact = False
    return value


class Symbol:
    """A number that is not known yet. Only our own formulas see one; a user's code sees a `StandIn`."""

    __slots__ = ("graph", "is_truth", "place")

    def __init__(self, graph: Graph, place: int, is_truth: bool) -> None:
        self.graph = graph
        self.place = place
        self.is_truth = is_truth

    def __bool__(self) -> NoReturn:
        raise TypeError("a symbol is neither true nor false")

    def __neg__(self) -> Value:
        return apply("negative", self)

    def __add__(self, other: Value) -> Value:
        return apply("add", self, other)

    def __radd__(self, other: Value) -> Value:
        return apply("add", other, self)

    def __sub__(self, other: Value) -> Value:
        return apply("subtract", self, other)

    def __rsub__(self, other: Value) -> Value:
        return apply("subtract", other, self)

    def __mul__(self, other: Value) -> Value:
        return apply("multiply", self, other)

    def __rmul__(self, other: Value) -> Value:
        return apply("multiply", other, self)

    def __truediv__(self, other: Value) -> Value:
        return apply("divide", self, other)

    def __rtruediv__(self, other: Value) -> Value:
        return apply("divide", other, self)
