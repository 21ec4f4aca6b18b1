"""Torch's functions, and the methods of its tensors."""

from functools import partial
from typing import Any

import torch
from torch.nn import functional

from torchdarn.tracing import arithmetic, formulas, moves, products
from torchdarn.tracing.arithmetic import clipped, cumulative_sum, differences, elementwise, of_floats, reduced
from torchdarn.tracing.arrays import Array, Entries, known
from torchdarn.tracing.calls import Call
from torchdarn.tracing.formulas import Formula
from torchdarn.tracing.graph import LIBRARY, Untraceable, apply, where
from torchdarn.tracing.listed.table import (
    ANALYTIC,
    BINARY,
    COMPARISONS,
    TORCH_METHODS,
    UNARY,
    Rule,
    binary,
    chosen,
    list_functions,
    list_in_torch,
    list_methods,
    matrix_product,
    only_converted,
    only_moved,
    only_of_constants,
    unary,
)
from torchdarn.tracing.moves import axes_of_shape, converted, filled, left_empty, made_contiguous, rearranged, reshaped


def _formula(formula: Formula) -> Rule:
    return lambda call, values, /: of_floats(call, formula, values)


_TORCH_NAMES = {"neg": "negative", "abs": "absolute", "round": "rint", "sigmoid": "expit", "bitwise_not": "invert"}
_TORCH_NAMES |= {"deg2rad": "radians", "rad2deg": "degrees", "erf": "erf"}
for _name in (*ANALYTIC, *UNARY.split()):
    list_in_torch(f"{_name} {LIBRARY.get(_name, '')}", unary(_name))
for _name, _numpy_name in _TORCH_NAMES.items():
    list_in_torch(_name, unary(_numpy_name))
for _name in BINARY.split():
    list_in_torch(_name, binary(_name))
_TORCH_NAMES = {"sub": "subtract", "mul": "multiply", "div": "divide", "pow": "power", "atan2": "arctan2"}
for _name, _numpy_name in (_TORCH_NAMES | COMPARISONS).items():
    list_in_torch(_name, binary(_numpy_name))


def _torch_reduction(name: str) -> Rule:
    def rule(call: Call, input: Any, /, dim: Any = None, keepdim: Any = False, **as_in_numpy: Any) -> Entries:
        if as_in_numpy.keys() - {"axis", "keepdims"}:
            raise Untraceable(f"it gives a reduction the arguments {', '.join(as_in_numpy)}")
        return reduced(call, name, input, as_in_numpy.get("axis", dim), as_in_numpy.get("keepdims", keepdim))

    return rule


def _torch_extreme(name: str) -> Rule:
    """`max(x)` and `max(x, y)`. With an axis it gives indices too, which is not listed."""

    def rule(call: Call, input: Any, other: Any = None, /) -> Entries:
        return reduced(call, name, input, None, False) if other is None else elementwise(call, name, input, other)

    return rule


def _euclidean(call: Call, values: Any, order: Any, dim: Any, keepdim: Any) -> Entries:
    if known(order) != 2:
        raise Untraceable("it uses a norm other than the Euclidean one")
    return reduced(call, "norm", values, dim, keepdim)


def _torch_nan_to_num(call: Call, input: Any, /, nan: Any = 0.0, posinf: Any = None, neginf: Any = None) -> Entries:
    return arithmetic.with_finite_values(call, input, nan, posinf, neginf)


def _torch_sign(value: Any) -> Any:
    return where(formulas.is_nan(value), 0.0, formulas.sign(value))


def _detached(call: Call, input: Any, /) -> Any:
    call.trace.hides_gradients = True
    return converted(call)


def _new_tensor(call: Call, data: Any, /, dtype: Any = None, *, device: Any = None) -> Any:
    call.trace.hides_gradients |= moves.whole(call.trace, data).holds_states
    return converted(call)


def _expanded_as(call: Call, input: Array, other: Array, /) -> Any:
    expanded = moves.move(call, input, lambda numbered, make_real: numbered.expand(make_real(other.shape)))
    return moves.sealed(input, expanded)


def _torch_pad(call: Call, input: Any, /, pad: Any, mode: Any = "constant", value: Any = None) -> Any:
    filling = float(known(value) or 0)
    return moves.move(call, input, lambda numbered, _: functional.pad(numbered, known(pad), mode), filling)


list_in_torch("sqrt", _formula(partial(apply, "sqrt")))  # torch's may round otherwise
list_in_torch("rsqrt", _formula(lambda value: formulas.divide(1.0, apply("sqrt", value))))
list_in_torch("reciprocal", _formula(partial(formulas.divide, 1.0)))
list_in_torch("sign", lambda call, input, /: of_floats(call, _torch_sign, input, is_exact=True))
list_in_torch("relu", lambda call, input, /: clipped(call, input, 0, None))
list_in_torch("clamp clip", lambda call, input, /, min=None, max=None: clipped(call, input, min, max))
list_in_torch("clamp_min", lambda call, input, /, min: clipped(call, input, min, None))
list_in_torch("clamp_max", lambda call, input, /, max: clipped(call, input, None, max))
list_in_torch("nan_to_num", _torch_nan_to_num)
list_in_torch("masked_fill", lambda call, input, /, mask, value: arithmetic.chosen(call, mask, value, input))
list_functions(torch, "where", chosen)
list_methods(TORCH_METHODS, "where", lambda call, input, mask, other, /: arithmetic.chosen(call, mask, input, other))
list_in_torch("matmul mm mv dot", matrix_product)
list_in_torch("outer", lambda call, input, other, /: products.outer(call, input, other))
list_functions(torch, "einsum", lambda call, equation, /, *arrays: products.einsum(call, equation, *arrays), False)
list_in_torch("sum", _torch_reduction("add"))
list_in_torch("prod", _torch_reduction("multiply"))
list_in_torch("mean", _torch_reduction("mean"))
list_in_torch("amax any", _torch_reduction("maximum"))
list_in_torch("amin all", _torch_reduction("minimum"))
list_in_torch("max", _torch_extreme("maximum"))
list_in_torch("min", _torch_extreme("minimum"))
list_in_torch("cumsum", lambda call, input, /, dim: cumulative_sum(call, input, dim))
list_in_torch("diff", lambda call, input, /, n=1, dim=-1: differences(call, input, n, dim), gives_new_array=False)
list_in_torch("norm", lambda call, input, /, p=2, dim=None, keepdim=False: _euclidean(call, input, p, dim, keepdim))
list_functions(
    torch.linalg, "norm", lambda call, a, /, *, dim=None, keepdim=False: _euclidean(call, a, 2, dim, keepdim)
)
list_functions(
    torch.linalg,
    "vector_norm",
    lambda call, x, /, ord=2, dim=None, keepdim=False: _euclidean(call, x, ord, dim, keepdim),
)

_TORCH_MOVES: dict[str, Rule] = {
    "cat concat concatenate stack": lambda call, tensors, /, dim=0, *, axis=0: rearranged(call),
    "t": only_moved,
    "unbind": lambda call, input, /, dim=0: rearranged(call),
    "split chunk": lambda call, input, sizes, /, dim=0: rearranged(call),
    "squeeze": lambda call, input, /, dim=None: rearranged(call),
    "unsqueeze": lambda call, input, /, dim: rearranged(call),
    "transpose swapaxes movedim moveaxis": lambda call, input, dim0, dim1, /: rearranged(call),
    "flip permute": lambda call, input, /, *axes, dims=None: rearranged(call),
    "repeat tile": lambda call, input, /, *counts: rearranged(call),
    "repeat_interleave": lambda call, input, repeats, /, dim=None: rearranged(call),
    "index_select": lambda call, input, /, dim, index: rearranged(call),
    "roll": lambda call, input, /, shifts, dims=None: moves.rolled(call, input, dims),
    "reshape view expand broadcast_to": lambda call, input, /, *shape: reshaped(call),
    "flatten": lambda call, input, /, start_dim=0, end_dim=-1: reshaped(call),
    "unflatten": lambda call, input, /, dim, sizes: reshaped(call),
    "clone from_numpy": only_converted,
    "detach": _detached,
    "as_tensor asarray": lambda call, data, /, *, dtype=None, device=None: converted(call),
    "tensor": _new_tensor,
    "zeros": lambda call, *size, dtype=None, device=None: filled(call, axes_of_shape(size), 0),
    "ones": lambda call, *size, dtype=None, device=None: filled(call, axes_of_shape(size), 1),
    "empty": lambda call, *size, dtype=None, device=None: left_empty(call, axes_of_shape(size)),
    "full": lambda call, size, fill_value, *, dtype=None, device=None: filled(call, axes_of_shape(size), fill_value),
    "zeros_like": lambda call, input, *, dtype=None: filled(call, input.axes, 0),
    "ones_like": lambda call, input, *, dtype=None: filled(call, input.axes, 1),
    "full_like": lambda call, input, fill_value, *, dtype=None: filled(call, input.axes, fill_value),
    "empty_like": lambda call, input, *, dtype=None: left_empty(call, input.axes),
}
_TORCH_MOVING_METHODS: dict[str, Rule] = {
    "double float long bool cpu": only_converted,
    "expand_as": _expanded_as,
    "numpy item": _detached,
    "contiguous": lambda call, input, /: made_contiguous(call),
    "to type_as": lambda call, input, other=None, /, *, dtype=None, device=None: converted(call),
    "new_zeros": lambda call, input, /, *size: filled(call, axes_of_shape(size), 0),
    "new_ones": lambda call, input, /, *size: filled(call, axes_of_shape(size), 1),
    "new_empty": lambda call, input, /, *size: left_empty(call, axes_of_shape(size)),
    "new_full": lambda call, input, /, size, fill_value: filled(call, axes_of_shape(size), fill_value),
    "new_tensor": lambda call, input, data, /: filled(call, (None,) * call.numbers.ndim, data),
}
for _names, _rule in _TORCH_MOVES.items():
    list_in_torch(_names, _rule, gives_new_array=False)
for _names, _rule in _TORCH_MOVING_METHODS.items():
    list_methods(TORCH_METHODS, _names, _rule, gives_new_array=False)
list_functions(torch, "arange eye linspace", lambda call, *numbers, dtype=None, device=None: only_of_constants(call))
list_functions(functional, "pad", _torch_pad, gives_new_array=False)
