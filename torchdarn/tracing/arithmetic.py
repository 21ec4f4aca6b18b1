"""Rules for the operations that compute: entry by entry, and along an axis."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from torchdarn.tracing import formulas
from torchdarn.tracing.arrays import (
    BOOL,
    FLOAT,
    INT,
    Array,
    Entries,
    Kind,
    broadcast_axes,
    each,
    kind_and_numbers,
    known,
    plain_axes,
    refuse_mixing,
)
from torchdarn.tracing.calls import Call
from torchdarn.tracing.formulas import FORMULAS, OF_TRUTHS, Formula
from torchdarn.tracing.graph import LIBRARY, TRUTHS, Untraceable, Value, apply, where
from torchdarn.tracing.moves import whole

_PREDICATES = (*TRUTHS, "greater", "greater_equal", "isnan", "isinf", "isfinite")
_COMPARISONS = ("less", "less_equal", "greater", "greater_equal", "equal", "not_equal")
_DIVISIONS = ("divide", "floor_divide", "remainder")


def arrays_of(call: Call, operands: Sequence[Any]) -> list[Array]:
    arrays = [whole(call.trace, operand) for operand in operands]
    kinds = {array.kind for array in arrays}
    if Kind.TORCH in kinds and (Kind.NUMPY in kinds or call.kind not in (Kind.TORCH, Kind.PYTHON)):
        raise Untraceable("it mixes torch with another library")
    if call.kind is Kind.PYTHON and any(array.holds_states for array in arrays):
        refuse_mixing()
    return arrays


def entries_in(call: Call, dtype: np.dtype, array: Array) -> Entries:
    call.trace.graph.require_room(array.places.size)
    return Entries(call.trace.cast(array.cells(), array.dtype, dtype), array.axes)


def combined(call: Call, formula: Formula, operands: list[Entries]) -> Entries:
    call.trace.graph.require_room(call.numbers.size)
    values = each(formula, *(operand.values for operand in operands))
    if call.kind is Kind.PYTHON:  # `math` takes a tensor of one entry too
        return Entries(values.reshape(()), ())
    return Entries(values, broadcast_axes(operands))


def _finished(call: Call, entries: Entries) -> Entries:
    return entries._replace(values=each(call.trace.as_whole, entries.values)) if call.dtype == INT else entries


def of_floats(call: Call, formula: Formula, *operands: Any, is_exact: bool = False) -> Entries:
    """A formula that gives floats, entry by entry."""
    call.require_arithmetic(call.dtype)
    if call.dtype.kind != "f":
        raise Untraceable(f"it computes in {call.dtype}")
    call.trace.graph.is_exact &= is_exact
    return combined(call, formula, [entries_in(call, call.dtype, array) for array in arrays_of(call, operands)])


def _dtype_compared_in(call: Call, arrays: list[Array]) -> np.dtype:
    left, right = (array.sample() for array in arrays)
    return kind_and_numbers(left * right)[1].dtype


def elementwise(call: Call, name: str, *operands: Any) -> Entries:
    """The operation that has this name in NumPy."""
    arrays = arrays_of(call, operands)
    formula = FORMULAS.get(name)
    if name == "remainder" and call.kind is Kind.TORCH:
        formula = formulas.remainder_in_torch
    dtype = call.dtype
    if name in _PREDICATES:
        dtype = _dtype_compared_in(call, arrays) if name in _COMPARISONS else FLOAT
    elif dtype == BOOL:
        formula = OF_TRUTHS.get(name)
    if formula is None:
        raise Untraceable(f"it uses {name} on {dtype}")
    call.require_arithmetic(dtype)
    if name in LIBRARY and name != "power":
        call.trace.graph.is_exact = False  # also where only constants among the entries went through it
    if name == "power":
        _check_power(call, *arrays)
    entries = [entries_in(call, dtype, array) for array in arrays]
    found = combined(call, formula, entries)
    if call.kind is Kind.PYTHON:
        _doubt_where_python_raises(call, name, arrays, found.values[()])
    return _finished(call, found)


def _check_power(call: Call, base: Array, exponent: Array) -> None:
    is_plain_square = base.is_mutable and exponent.kind is Kind.PYTHON and exponent.is_known and exponent.sample() == 2
    call.trace.graph.is_exact &= is_plain_square
    may_be_negative = not (exponent.is_known and (exponent.cells() >= 0).all())
    is_a_sign = call.kind is Kind.PYTHON and base.is_known and abs(base.sample()) == 1  # as in (-1) ** step
    if call.dtype == INT and may_be_negative and not is_a_sign:
        raise Untraceable("it raises a whole number to a power that may be negative")
    if (exponent.cells() == 0.5).any():  # of minus infinity, a root and a power differ
        for value in base.objects().flat:
            call.trace.doubt_if(apply("equal", value, -math.inf))


def _doubt_where_python_raises(call: Call, name: str, arrays: list[Array], result: Value) -> None:
    """NumPy gives NaN or infinity where Python raises, and a later `min` or `if` could hide that."""
    counts_truths = call.dtype != BOOL and all(array.dtype == BOOL for array in arrays)
    if counts_truths and call.trace.has_mixed_numbers:
        raise Untraceable("it does arithmetic on truth values, which Python and NumPy do differently")
    if name in _DIVISIONS:
        call.trace.doubt_if(apply("equal", arrays[1].objects().item(), 0.0))
    elif name == "sqrt" or name in LIBRARY:
        call.trace.doubt_if(formulas.negation(formulas.is_finite(result)))


def rounded_to_int(call: Call, name: str, operand: Any) -> Entries:
    """As `math.floor` and `round` give a Python int."""
    (array,) = arrays_of(call, [operand])
    call.require_arithmetic(call.dtype)
    return _finished(call, combined(call, FORMULAS[name], [entries_in(call, FLOAT, array)]))


def quotient(call: Call, one: Any, other: Any) -> Entries:
    """The operator `/`. Torch divides a number by a tensor through the tensor's reciprocal."""
    if call.kind is Kind.TORCH and not (isinstance(one, Array) and one.kind is Kind.TORCH):
        call.require_arithmetic(np.asarray(1 / call.samples[1]).dtype)
        return of_floats(call, lambda above, below: formulas.divide(1.0, below) * above, one, other)
    return elementwise(call, "divide", one, other)


def chosen(call: Call, condition: Any, one: Any, other: Any) -> Entries:
    mask, *choices = arrays_of(call, [condition, one, other])
    entries = [entries_in(call, call.dtype, choice) for choice in choices]
    return combined(call, where, [entries_in(call, BOOL, mask), *entries])


def clipped(call: Call, values: Any, lower: Any, upper: Any) -> Entries:
    call.require_arithmetic(call.dtype)
    if call.dtype == BOOL:
        raise Untraceable("it clips truth values")
    found = entries_in(call, call.dtype, *arrays_of(call, [values]))
    for formula, bound in ((formulas.maximum, lower), (formulas.minimum, upper)):
        if bound is not None:
            found = combined(call, formula, [found, entries_in(call, call.dtype, *arrays_of(call, [bound]))])
    return found


def along_axes(call: Call, values: Any, axis: Any) -> tuple[Entries, list[int]]:
    """The entries in the dtype of the result, and the places of the axes that are worked along."""
    (array,) = arrays_of(call, [values])
    call.require_arithmetic(call.dtype)
    axis = known(axis)
    if not array.places.size or not array.ndim or (axis is not None and not np.size(axis)):
        raise Untraceable("it works along an axis of no entries")
    return entries_in(call, call.dtype, array), plain_axes(array, axis)


def _reduce(entries: Entries, places: list[int], formula: Formula, keepdims: bool) -> Entries:
    kept = [place for place in range(entries.values.ndim) if place not in places]
    rows = entries.values.transpose(*kept, *sorted(places))
    found = np.empty(rows.shape[: len(kept)], object)
    for index in np.ndindex(found.shape):
        found[index] = functools.reduce(formula, rows[index].flat)
    if keepdims:
        return Entries(np.expand_dims(found, tuple(places)), entries.axes)
    return Entries(found, tuple(entries.axes[place] for place in kept))


def reduced(call: Call, name: str, values: Any, axis: Any, keepdims: Any) -> Entries:
    """`name` is that of the operation which joins two entries, or "mean", or "norm"."""
    entries, places = along_axes(call, values, axis)
    keepdims = bool(known(keepdims))
    if name not in ("maximum", "minimum"):
        call.trace.graph.is_exact &= call.dtype.kind != "f"  # the libraries add in other orders
    if name == "norm":
        squares = entries._replace(values=each(FORMULAS["square"], entries.values))
        sums = _reduce(squares, places, FORMULAS["add"], keepdims)
        return sums._replace(values=each(FORMULAS["sqrt"], sums.values))
    if name == "mean":
        count = math.prod(entries.values.shape[place] for place in places)
        sums = _reduce(entries, places, FORMULAS["add"], keepdims)
        return sums._replace(values=each(formulas.divide, sums.values, float(count)))
    formula = OF_TRUTHS[name] if call.dtype == BOOL else FORMULAS[name]
    return _finished(call, _reduce(entries, places, formula, keepdims))


def cumulative_sum(call: Call, values: Any, axis: Any) -> Entries:
    entries, places = along_axes(call, values, axis)
    (place,) = places
    call.trace.graph.is_exact = False
    sums = np.frompyfunc(FORMULAS["add"], 2, 1).accumulate(entries.values, axis=place)
    return _finished(call, Entries(sums, entries.axes))


def differences(call: Call, values: Any, order: Any, axis: Any) -> Entries:
    entries, places = along_axes(call, values, axis)
    if call.dtype == BOOL or known(order) < 1:
        raise Untraceable("it takes differences of truth values, or of order 0")
    return _finished(call, Entries(np.diff(entries.values, known(order), places[0]), entries.axes))


def interpolated(call: Call, values: Any, knots: Any, heights: Any) -> Entries:
    places = np.asarray(known(knots), FLOAT).tolist()
    levels = np.asarray(known(heights), FLOAT).tolist()
    if len(places) < 2 or not np.isfinite([places, levels]).all() or (np.diff(places) <= 0).any():
        raise Untraceable("it interpolates in a table that is not finite and rising")

    def formula(value: Value) -> Value:
        result = where(formulas.less(value, places[0]), levels[0], value)
        for left, right, low, high in zip(places, places[1:], levels, levels[1:], strict=False):
            line = (high - low) / (right - left) * (value - left) + low
            result = where(apply("less_equal", left, value), line, result)
        return where(apply("less_equal", places[-1], value), levels[-1], result)

    return of_floats(call, formula, values)


def polynomial(call: Call, coefficients: Any, values: Any) -> Entries:
    (factors,) = arrays_of(call, [coefficients])
    if factors.ndim != 1 or factors.holds_states:
        raise Untraceable("it uses polyval with coefficients that are no vector")

    def formula(value: Value) -> Value:
        return functools.reduce(lambda total, factor: total * value + factor, factors.objects(), 0.0)

    return of_floats(call, formula, values, is_exact=True)


def with_finite_values(call: Call, values: Any, nan: Any, highest: Any, lowest: Any) -> Entries:
    call.require_arithmetic(call.dtype)
    limits = np.finfo(call.dtype)
    given = known([nan, highest, lowest])
    defaults = [0.0, limits.max, limits.min]
    numbers = [float(default if value is None else value) for value, default in zip(given, defaults, strict=True)]
    return of_floats(call, lambda value: formulas.replace_non_finite(value, *numbers), values, is_exact=True)
