"""A vector of four float64 lanes for Numba, which LLVM maps to whatever the CPU has.

The kernels' loops are too short for the auto-vectoriser (20 observations, 24 members), so they are vectorised by
hand. `load` and `store` take a flat offset into a C-contiguous array and check no bounds: pad with `padded`.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.datamodel import DataModelManager
from numba.core.typing import Context as TypingContext
from numba.core.typing import Signature
from numba.extending import models, register_model

from torchdarn.kernels.jit.compiling import inlined

Lanes = float  # for the type checker: a vector has the arithmetic of one number
Implementation = tuple[Signature, Callable[..., ir.Value | None]]  # of an intrinsic: its types, and what emits its code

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
    def __init__(self, manager: DataModelManager, frontend_type: types.Type) -> None:
        super().__init__(manager, frontend_type, _FLOATS)


def _address(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]
) -> ir.Value:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(data, [arguments[1]]), _FLOATS.as_pointer())


def _shuffle(builder: ir.IRBuilder, value: ir.Value, order: list[int], other: ir.Value | None = None) -> ir.Value:
    """Lanes 4 to 7 are those of the `other`."""
    lanes = ir.Constant(ir.VectorType(ir.IntType(32), LANES), order)
    return builder.shuffle_vector(value, value if other is None else other, lanes)


def _broadcast(builder: ir.IRBuilder, scalar: ir.Value) -> ir.Value:
    empty = ir.Constant(ir.VectorType(scalar.type, LANES), ir.Undefined)
    return _shuffle(builder, builder.insert_element(empty, scalar, ir.IntType(32)(0)), [0] * LANES)


def _implement(signature: Signature, emit: Callable[..., ir.Value]) -> Implementation:
    return signature, lambda context, builder, _, arguments: emit(builder, *arguments)


@intrinsic
def load(_: TypingContext, array: types.Type, offset: types.Type) -> Implementation:
    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]
    ) -> ir.Value:
        return builder.load(_address(context, builder, signature, arguments), align=8)

    return _vector(array, types.intp), emit


@intrinsic
def store(_: TypingContext, array: types.Type, offset: types.Type, value: types.Type) -> Implementation:
    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)

    return types.void(array, types.intp, _vector), emit


@intrinsic
def load_one(_: TypingContext, array: types.Type, offset: types.Type) -> Implementation:
    """One element in every lane."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]
    ) -> ir.Value:
        address = builder.bitcast(_address(context, builder, signature, arguments), ir.DoubleType().as_pointer())
        return _broadcast(builder, builder.load(address))

    return _vector(array, types.intp), emit


@intrinsic
def splat(_: TypingContext, value: types.Type) -> Implementation:
    return _implement(_vector(types.float64), _broadcast)


@intrinsic
def total(_: TypingContext, value: types.Type) -> Implementation:
    def emit(builder: ir.IRBuilder, lanes: ir.Value) -> ir.Value:
        lanes = builder.fadd(lanes, _shuffle(builder, lanes, [2, 3, 0, 1]))
        lanes = builder.fadd(lanes, _shuffle(builder, lanes, [1, 0, 3, 2]))
        return builder.extract_element(lanes, ir.IntType(32)(0))

    return _implement(types.float64(_vector), emit)


def _call(builder: ir.IRBuilder, name: str, *values: ir.Value) -> ir.Value:
    function_type = ir.FunctionType(_FLOATS, [_FLOATS] * len(values))
    return builder.call(cgutils.get_or_insert_function(builder.module, function_type, f"llvm.{name}.v4f64"), values)


@intrinsic
def fma(_: TypingContext, left: types.Type, right: types.Type, addend: types.Type) -> Implementation:
    return _implement(_vector(_vector, _vector, _vector), lambda builder, *values: _call(builder, "fmuladd", *values))


@intrinsic
def magnitude(_: TypingContext, value: types.Type) -> Implementation:
    return _implement(_vector(_vector), lambda builder, lanes: _call(builder, "fabs", lanes))


@intrinsic
def where_less(
    _: TypingContext, left: types.Type, right: types.Type, chosen: types.Type, otherwise: types.Type
) -> Implementation:
    def emit(builder: ir.IRBuilder, left: ir.Value, right: ir.Value, chosen: ir.Value, otherwise: ir.Value) -> ir.Value:
        return builder.select(builder.fcmp_ordered("<", left, right), chosen, otherwise)

    return _implement(_vector(_vector, _vector, _vector, _vector), emit)


@intrinsic
def shift_bits(_: TypingContext, value: types.Type, count: types.Type) -> Implementation:
    """Shift the bit pattern of each lane to the left."""

    def emit(builder: ir.IRBuilder, lanes: ir.Value, count: ir.Value) -> ir.Value:
        return builder.bitcast(builder.shl(builder.bitcast(lanes, _WORDS), _broadcast(builder, count)), _FLOATS)

    return _implement(_vector(_vector, types.int64), emit)


@intrinsic
def with_sign(_: TypingContext, value: types.Type, sign: types.Type) -> Implementation:
    return _implement(_vector(_vector, _vector), lambda builder, *values: _call(builder, "copysign", *values))


@intrinsic
def transposed_block(
    _: TypingContext, first: types.Type, second: types.Type, third: types.Type, fourth: types.Type
) -> Implementation:
    """The columns of the matrix that has these four rows."""

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, rows: Sequence[ir.Value]) -> ir.Value:
        pairs = [_shuffle(builder, rows[at], order, rows[at + 1]) for at in (0, 2) for order in _ALTERNATE]
        columns = [_shuffle(builder, pairs[at], order, pairs[at + 2]) for order in _HALVES for at in (0, 1)]
        return context.make_tuple(builder, signature.return_type, columns)

    return types.UniTuple(_vector, LANES)(*[_vector] * LANES), emit


def _define_operator(symbol: Callable[..., object], instruction: str) -> None:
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
def exp_positive(value: Lanes) -> Lanes:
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
