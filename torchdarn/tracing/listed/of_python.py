"""Python's operators, its conversions of numbers, and `math`."""

import builtins
import math
import operator
from typing import Any

from torchdarn.tracing import arithmetic, formulas, moves
from torchdarn.tracing.arithmetic import elementwise, of_floats
from torchdarn.tracing.arrays import Array, Entries, Kind
from torchdarn.tracing.calls import Call
from torchdarn.tracing.graph import LIBRARY, apply
from torchdarn.tracing.listed.table import (
    ANALYTIC,
    COMPARISONS,
    Rule,
    binary,
    list_functions,
    matrix_product,
    only_converted,
    only_of_constants,
    unary,
)


def _plus(call: Call, values: Array, /) -> Array | Entries:
    if values.kind is Kind.TORCH:  # which copies only for code that may be NumPy's
        return moves.sealed(values, values)
    return elementwise(call, "positive", values)


_OPERATORS = {"add": "add", "sub": "subtract", "mul": "multiply", "floordiv": "floor_divide", "mod": "remainder"}
_OPERATORS |= {"pow": "power", "and_": "bitwise_and", "or_": "bitwise_or", "xor": "bitwise_xor"}
for _name, _numpy_name in (_OPERATORS | COMPARISONS).items():
    list_functions(operator, _name, binary(_numpy_name))
for _name, _numpy_name in {"neg": "negative", "abs": "absolute", "invert": "invert"}.items():
    list_functions(operator, _name, unary(_numpy_name))
list_functions(operator, "truediv", lambda call, one, other, /: arithmetic.quotient(call, one, other))
list_functions(operator, "pos", _plus, gives_new_array=False)
list_functions(operator, "matmul", matrix_product)
list_functions(operator, "getitem", lambda call, array, key, /: moves.indexed(call, array, key), gives_new_array=False)


def _logarithm(call: Call, value: Any, base: Any = None, /) -> Entries:
    if base is None:
        return elementwise(call, "log", value)
    found = of_floats(call, lambda above, below: formulas.divide(apply("log", above), apply("log", below)), value, base)
    for operand in (value, base):  # Python raises unless both are positive, and the base is not 1
        call.trace.doubt_if(apply("less_equal", moves.as_array(operand).objects().item(), 0.0))
    call.trace.doubt_if(formulas.negation(formulas.is_finite(found.values.item())))
    return found


def _rounding(name: str) -> Rule:
    return lambda call, value, /: arithmetic.rounded_to_int(call, name, value)


for _name in (*ANALYTIC, "erf", "sqrt", "fabs", "isnan", "isinf", "isfinite", "radians", "degrees"):
    list_functions(math, LIBRARY.get(_name, _name), unary(_name))
for _name in ("arctan2", "hypot", "fmod", "power"):
    list_functions(math, LIBRARY[_name], binary(_name))
for _name in ("floor", "ceil", "trunc"):
    list_functions(math, _name, _rounding(_name))
list_functions(math, "log", _logarithm)
list_functions(math, "gamma lgamma erfc factorial", lambda call, value, /: only_of_constants(call))
list_functions(builtins, "round", _rounding("rint"))
list_functions(builtins, "float int", only_converted)
