"""A vector of four float64 lanes for Numba, which LLVM maps to whatever the CPU has.

The kernels' loops are too short for the auto-vectoriser (20 observations, 24 members), so they are vectorised by
hand. `load` and `store` take a flat offset into a C-contiguous array and check no bounds: pad with `padded`.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, register_model

from torchdarn.kernels.jit.compiling import inlined

intrinsic: Callable[..., Any] = extending.intrinsic  # it removes the first argument, which mypy cannot know

LANES = 4
_FLOATS = ir.VectorType(ir.DoubleType(), LANES)
_WORDS = ir.VectorType(ir.IntType(64), LANES)
_ALTERNATE, _HALVES = ([0, 4, 2, 6], [1, 5, 3, 7]), ([0, 1, 4, 5], [2, 3, 6, 7])


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="float64x4")


_vector = _VectorType()


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, frontend_type: Any) -> None:
        super().__init__(manager, frontend_type, _FLOATS)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(data, [arguments[1]]), _FLOATS.as_pointer())


def _shuffle(builder: Any, value: Any, order: list[int], other: Any = None) -> Any:
    """Lanes 4 to 7 are those of the `other`."""
    lanes = ir.Constant(ir.VectorType(ir.IntType(32), LANES), order)
    return builder.shuffle_vector(value, value if other is None else other, lanes)


def _broadcast(builder: Any, scalar: Any) -> Any:
    empty = ir.Constant(ir.VectorType(scalar.type, LANES), ir.Undefined)
    return _shuffle(builder, builder.insert_element(empty, scalar, ir.IntType(32)(0)), [0] * LANES)


def _lowered(signature: Any, emit: Callable[..., Any]) -> Any:
    return signature, lambda context, builder, _, arguments: emit(builder, *arguments)


@intrinsic
def load(_: Any, array: Any, offset: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8)

    return _vector(array, types.intp), emit


@intrinsic
def store(_: Any, array: Any, offset: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)

    return types.void(array, types.intp, _vector), emit


@intrinsic
def load_one(_: Any, array: Any, offset: Any) -> Any:
    """One element in every lane."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = builder.bitcast(_address(context, builder, signature, arguments), ir.DoubleType().as_pointer())
        return _broadcast(builder, builder.load(address))

    return _vector(array, types.intp), emit


@intrinsic
def splat(_: Any, value: Any) -> Any:
    return _lowered(_vector(types.float64), _broadcast)


@intrinsic
def total(_: Any, value: Any) -> Any:
    def emit(builder: Any, lanes: Any) -> Any:
        lanes = builder.fadd(lanes, _shuffle(builder, lanes, [2, 3, 0, 1]))
        lanes = builder.fadd(lanes, _shuffle(builder, lanes, [1, 0, 3, 2]))
        return builder.extract_element(lanes, ir.IntType(32)(0))

    return _lowered(types.float64(_vector), emit)


def _call(builder: Any, name: str, *values: Any) -> Any:
    function_type = ir.FunctionType(_FLOATS, [_FLOATS] * len(values))
    return builder.call(cgutils.get_or_insert_function(builder.module, function_type, f"llvm.{name}.v4f64"), values)


@intrinsic
def fma(_: Any, left: Any, right: Any, addend: Any) -> Any:
    return _lowered(_vector(_vector, _vector, _vector), lambda builder, *values: _call(builder, "fmuladd", *values))


@intrinsic
def magnitude(_: Any, value: Any) -> Any:
    return _lowered(_vector(_vector), lambda builder, lanes: _call(builder, "fabs", lanes))


@intrinsic
def where_less(_: Any, left: Any, right: Any, chosen: Any, otherwise: Any) -> Any:
    def emit(builder: Any, left: Any, right: Any, chosen: Any, otherwise: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", left, right), chosen, otherwise)

    return _lowered(_vector(_vector, _vector, _vector, _vector), emit)


@intrinsic
def shift_bits(_: Any, value: Any, count: Any) -> Any:
    """Shift the bit pattern of each lane to the left."""

    def emit(builder: Any, lanes: Any, count: Any) -> Any:
        return builder.bitcast(builder.shl(builder.bitcast(lanes, _WORDS), _broadcast(builder, count)), _FLOATS)

    return _lowered(_vector(_vector, types.int64), emit)


@intrinsic
def with_sign(_: Any, value: Any, sign: Any) -> Any:
    return _lowered(_vector(_vector, _vector), lambda builder, *values: _call(builder, "copysign", *values))


@intrinsic
def transposed_block(_: Any, first: Any, second: Any, third: Any, fourth: Any) -> Any:
    """The columns of the matrix that has these four rows."""

    def emit(context: Any, builder: Any, signature: Any, rows: Any) -> Any:
        pairs = [_shuffle(builder, rows[at], order, rows[at + 1]) for at in (0, 2) for order in _ALTERNATE]
        columns = [_shuffle(builder, pairs[at], order, pairs[at + 2]) for order in _HALVES for at in (0, 1)]
        return context.make_tuple(builder, signature.return_type, columns)

    return types.UniTuple(_vector, LANES)(*[_vector] * LANES), emit


def _define_operator(symbol: Callable[..., Any], instruction: str) -> None:
    """Not as an `overload`, which would be compiled as a function."""
    extending.type_callable(symbol)(lambda _: lambda left, right: _vector if left == right == _vector else None)
    extending.lower_builtin(symbol, _VectorType, _VectorType)(
        lambda context, builder, _, values: getattr(builder, instruction)(*values)
    )


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")


@inlined
def padded(size: int) -> int:
    return (size + LANES - 1) // LANES * LANES


@inlined
def exp_positive(value: Any) -> Any:
    """exp of lanes that are not negative, to about 2 ulp, and infinite from 709.4 up."""
    rounder = splat(2.0**52 + 1023.0)  # leaves the biased exponent of 2^k in the low bits
    biased = fma(value, splat(1.4426950408889634), rounder)
    power = biased - rounder
    rest = fma(power, splat(-1.9082149292705877e-10), fma(power, splat(-0.6931471803691238), value))
    square = rest * rest
    fourth = square * square
    low = fma(square, fma(rest, splat(1 / 6), splat(1 / 2)), rest + splat(1.0))
    middle = fma(square, fma(rest, splat(1 / 5040), splat(1 / 720)), fma(rest, splat(1 / 120), splat(1 / 24)))
    high = fma(
        square, fma(rest, splat(1 / 39916800), splat(1 / 3628800)), fma(rest, splat(1 / 362880), splat(1 / 40320))
    )
    series = fma(fourth, fma(fourth, fma(fourth, splat(1 / 479001600), high), middle), low)
    return where_less(splat(709.4), value, splat(1e308) * splat(10.0), series * shift_bits(biased, 52))
