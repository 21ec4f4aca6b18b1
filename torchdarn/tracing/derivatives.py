"""The derivatives of traced values by the columns. One that is always zero is left out."""

import math
from collections.abc import Callable, Sequence

from torchdarn.tracing.formulas import power, sign
from torchdarn.tracing.graph import LEAVES, TRUTHS, Graph, Symbol, Untraceable, Value, apply, where

Slopes = dict[int, Value]  # by the column

# Of the result y by each operand.
_PARTIALS: dict[str, Callable[..., tuple[Value, ...]]] = {
    "add": lambda y, a, b: (1, 1),
    "subtract": lambda y, a, b: (1, -1),
    "multiply": lambda y, a, b: (b, a),
    "divide": lambda y, a, b: (1 / b, -y / b),
    "negative": lambda y, a: (-1,),
    "absolute": lambda y, a: (sign(a),),
    "sqrt": lambda y, a: (0.5 / y,),
    "cbrt": lambda y, a: (1 / (3 * y * y),),
    "power": lambda y, a, b: (b * power(a, b - 1), y * apply("log", a)),
    "exp": lambda y, a: (y,),
    "exp2": lambda y, a: (y * math.log(2),),
    "expm1": lambda y, a: (y + 1,),
    "log": lambda y, a: (1 / a,),
    "log2": lambda y, a: (1 / math.log(2) / a,),
    "log10": lambda y, a: (1 / math.log(10) / a,),
    "log1p": lambda y, a: (1 / (1 + a),),
    "sin": lambda y, a: (apply("cos", a),),
    "cos": lambda y, a: (-apply("sin", a),),
    "tan": lambda y, a: (1 + y * y,),
    "sinh": lambda y, a: (apply("cosh", a),),
    "cosh": lambda y, a: (apply("sinh", a),),
    "tanh": lambda y, a: (1 - y * y,),
    "arcsin": lambda y, a: (1 / apply("sqrt", 1 - a * a),),
    "arccos": lambda y, a: (-1 / apply("sqrt", 1 - a * a),),
    "arctan": lambda y, a: (1 / (1 + a * a),),
    "arctan2": lambda y, a, b: (b / (a * a + b * b), -a / (a * a + b * b)),
    "hypot": lambda y, a, b: (a / y, b / y),
    "fmod": lambda y, a, b: (1, (y - a) / b),
    "erf": lambda y, a: (2 / math.sqrt(math.pi) * apply("exp", -a * a),),
}
_FLAT = {*TRUTHS, "floor", "ceil", "trunc", "rint"}


def _times(one: Value, other: Value) -> Value:
    if type(one) is not Symbol and one == 1:
        return other
    return one if type(other) is not Symbol and other == 1 else one * other


def exact_slopes(graph: Graph, values: Sequence[Value], size: int) -> list[Slopes]:
    """By the first `size` columns, by the chain rule."""
    found: list[Slopes] = []
    wanted = [graph.place_of(value) for value in values]
    for place, (operation, *operands) in enumerate(graph.nodes[: max(wanted) + 1]):
        slopes: Slopes = {}
        if operation in LEAVES:
            slopes = {operands[0]: 1.0} if operation == "column" and 0 <= operands[0] < size else {}
        elif operation == "where":
            condition, one, other = graph.at(operands[0]), found[operands[1]], found[operands[2]]
            slopes = {at: where(condition, one.get(at, 0.0), other.get(at, 0.0)) for at in one | other}
        elif operation not in _FLAT and any(found[own] for own in operands):
            if operation not in _PARTIALS:
                raise Untraceable(f"it uses {operation}, whose derivative is not known")
            partials = _PARTIALS[operation](graph.at(place), *map(graph.at, operands))
            for partial, operand in zip(partials, operands, strict=True):
                for at, slope in found[operand].items():
                    slopes[at] = slopes[at] + _times(partial, slope) if at in slopes else _times(partial, slope)
        found.append(slopes)
    return [found[place] for place in wanted]


def central_differences(graph: Graph, values: Sequence[Value], steps: Sequence[Value]) -> list[Slopes]:
    """With a step for each of the first columns. Only what depends on a column is worked out again."""
    wanted = [graph.place_of(value) for value in values]
    nodes = [(place, node) for place, node in enumerate(graph.nodes[: max(wanted) + 1]) if node[0] not in LEAVES]

    def moved(column: Symbol, to: Value) -> dict[int, int]:
        places = {column.place: to.place}
        for place, (operation, *operands) in nodes:
            if not places.keys().isdisjoint(operands):
                places[place] = graph.symbol(operation, *(places.get(own, own) for own in operands)).place
        return places

    found: list[Slopes] = [{} for _ in wanted]
    for at, step in enumerate(steps):
        column = graph.symbol("column", at)
        ahead, behind = moved(column, column + step), moved(column, column - step)
        for slopes, place in zip(found, wanted, strict=True):
            if place in ahead:
                slopes[at] = apply("subtract", graph.at(ahead[place]), graph.at(behind[place])) / (2 * step)
    return found
