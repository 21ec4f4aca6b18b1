"""Functions of single numbers, written in the operations of the graph."""

import math
from collections.abc import Callable
from functools import partial

from torchdarn.tracing.graph import ARITHMETIC, LIBRARY, TRUTHS, Symbol, Value, apply, rounded_otherwise, where

Formula = Callable[..., Value]
_WHOLE_EXPONENTS = range(-16, 17)  # these are worked out by multiplying

less = partial(apply, "less")
either = partial(apply, "logical_or")
both = partial(apply, "logical_and")
negation = partial(apply, "logical_not")
divide = partial(apply, "divide")  # Python's own would raise for two constants
absolute = partial(apply, "absolute")


def is_nan(value: Value) -> Value:
    return apply("not_equal", value, value)


def is_finite(value: Value) -> Value:
    return less(absolute(value), math.inf)


def maximum(one: Value, other: Value) -> Value:
    return where(either(less(other, one), is_nan(one)), one, other)


def minimum(one: Value, other: Value) -> Value:
    return where(either(less(one, other), is_nan(one)), one, other)


def clip(value: Value, lower: Value | None, upper: Value | None) -> Value:
    if lower is not None:
        value = maximum(value, lower)
    return value if upper is None else minimum(value, upper)


def sign(value: Value) -> Value:
    return where(less(0.0, value), 1.0, where(less(value, 0.0), -1.0, absolute(value)))


def heaviside(value: Value, at_zero: Value) -> Value:
    return where(apply("equal", value, 0.0), at_zero, maximum(sign(value), 0.0))


def power(base: Value, exponent: Value) -> Value:
    if type(base) is not Symbol or type(exponent) is Symbol:
        return apply("power", base, exponent)
    if exponent == 0.5:
        return rounded_otherwise(apply("sqrt", base))
    if exponent not in _WHOLE_EXPONENTS:
        return apply("power", base, exponent)
    result: Value = base if exponent else 1.0
    for _ in range(int(abs(exponent)) - 1):
        result = result * base
    if exponent == 2:
        return result
    return rounded_otherwise(1 / result if exponent < 0 else result)


def _has_other_sign(rest: Value, period: Value) -> Value:
    return both(apply("not_equal", rest, 0.0), apply("not_equal", less(rest, 0.0), less(period, 0.0)))


def remainder_in_torch(value: Value, period: Value) -> Value:
    """With the sign of the period, unless it is zero."""
    rest = apply("fmod", value, period)
    return where(_has_other_sign(rest, period), rest + period, rest)


def remainder(value: Value, period: Value) -> Value:
    rest = remainder_in_torch(value, period)
    return where(both(apply("equal", rest, 0.0), less(period, 0.0)), -0.0, rest + 0.0)


def floor_divide(value: Value, period: Value) -> Value:
    rest = apply("fmod", value, period)
    whole = apply("rint", divide(value - rest, period))
    whole = where(_has_other_sign(rest, period), whole - 1.0, whole)
    quotient = divide(value, period)
    whole = where(apply("equal", whole, 0.0), 0.0 * quotient, whole)  # with the quotient's sign
    return where(apply("equal", period, 0.0), quotient, whole)


def expit(value: Value) -> Value:
    return 1 / (1 + apply("exp", -value))


def gelu(value: Value) -> Value:
    return value / 2 * (1 + apply("erf", value / math.sqrt(2)))


def gelu_by_tanh(value: Value) -> Value:
    return value / 2 * (1 + apply("tanh", math.sqrt(2 / math.pi) * (value + 0.044715 * power(value, 3))))


def softplus(value: Value, beta: float, threshold: float) -> Value:
    return where(less(threshold, value * beta), value, divide(apply("log1p", apply("exp", value * beta)), beta))


def replace_non_finite(value: Value, nan: float, highest: float, lowest: float) -> Value:
    infinite = where(less(0.0, value), highest, lowest)
    return where(is_nan(value), nan, where(is_finite(value), value, infinite))


# By NumPy's names for them.
FORMULAS: dict[str, Formula] = {
    **{name: partial(apply, name) for name in (*ARITHMETIC, *TRUTHS, *LIBRARY)},
    "greater": lambda one, other: less(other, one),
    "greater_equal": lambda one, other: apply("less_equal", other, one),
    "maximum": maximum,
    "minimum": minimum,
    "fmax": lambda one, other: where(either(less(other, one), is_nan(other)), one, other),
    "fmin": lambda one, other: where(either(less(one, other), is_nan(other)), one, other),
    "sign": sign,
    "heaviside": heaviside,
    "isnan": is_nan,
    "isinf": lambda value: apply("equal", absolute(value), math.inf),
    "isfinite": is_finite,
    "square": lambda value: value * value,
    "positive": lambda value: value,
    "fabs": absolute,
    "radians": lambda value: value * (math.pi / 180),
    "degrees": lambda value: value * (180 / math.pi),
    "expit": expit,
    "power": power,
    "remainder": remainder,
    "floor_divide": floor_divide,
}

# What the operations mean between truth values, in NumPy and in torch. No other may give one.
OF_TRUTHS: dict[str, Formula] = {
    "add": either,
    "maximum": either,
    "bitwise_or": either,
    "multiply": both,
    "minimum": both,
    "bitwise_and": both,
    "bitwise_xor": partial(apply, "not_equal"),
    "invert": negation,
    "absolute": lambda value: value,
}
