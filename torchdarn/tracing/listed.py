"""The list of all library functions that a plain function may call, each with the arguments that are accepted.

A rule's parameters follow the library's own, in its order. An argument that a rule lacks, such as `out`, is refused.
"""

import math
import operator
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch.nn import functional

from torchdarn.tracing import arithmetic, formulas, moves, products
from torchdarn.tracing.arithmetic import clipped, cumulative_sum, differences, elementwise, of_floats, reduced
from torchdarn.tracing.arrays import Array, Entries, known
from torchdarn.tracing.calls import Call, Operation, array_of
from torchdarn.tracing.formulas import Formula
from torchdarn.tracing.graph import LIBRARY, Untraceable, apply, where
from torchdarn.tracing.moves import axes_of_shape, converted, filled, left_empty, made_contiguous, rearranged, reshaped

Rule = Callable[..., Any]
FUNCTIONS: dict[int, Operation] = {}  # by the function's id
NUMPY_METHODS: dict[str, Operation] = {}
TORCH_METHODS: dict[str, Operation] = {}


def _list(module: Any, names: str, rule: Rule, gives_new_array: bool = True) -> None:
    for name in names.split():
        if hasattr(module, name):  # older versions lack some
            function = getattr(module, name)
            FUNCTIONS[id(function)] = Operation(f"{module.__name__}.{name}", function, rule, gives_new_array)


def _call_method(name: str, array: Any, /, *arguments: Any, **named: Any) -> Any:
    return getattr(array, name)(*arguments, **named)


def _list_methods(table: dict[str, Operation], names: str, rule: Rule, gives_new_array: bool = True) -> None:
    for name in names.split():
        table[name] = Operation(f"the method {name}", partial(_call_method, name), rule, gives_new_array)


def _list_in_numpy(names: str, rule: Rule, gives_new_array: bool = True) -> None:
    """As functions, and as the methods of those names."""
    _list(np, names, rule, gives_new_array)
    methods = " ".join(name for name in names.split() if hasattr(np.ndarray, name))
    _list_methods(NUMPY_METHODS, methods, rule, gives_new_array)


def _list_in_torch(names: str, rule: Rule, gives_new_array: bool = True) -> None:
    """As functions, and as the methods of those names."""
    _list(torch, names, rule, gives_new_array)
    methods = " ".join(name for name in names.split() if hasattr(torch.Tensor, name))
    _list_methods(TORCH_METHODS, methods, rule, gives_new_array)


def _unary(name: str) -> Rule:
    return lambda call, values, /: elementwise(call, name, values)


def _binary(name: str) -> Rule:
    return lambda call, one, other, /: elementwise(call, name, one, other)


def _formula(formula: Formula) -> Rule:
    return lambda call, values, /: of_floats(call, formula, values)


def _only_of_constants(call: Call, *_: Any) -> None:
    raise Untraceable(f"it calls {call.function.__name__} on values that depend on the state or the time")


def _chosen(call: Call, condition: Any, one: Any, other: Any, /) -> Entries:
    return arithmetic.chosen(call, condition, one, other)


def _matrix_product(call: Call, left: Any, right: Any, /) -> Entries:
    return products.matrix_product(call, left, right)


def _only_moved(call: Call, values: Any, /) -> Any:
    return rearranged(call)


def _only_converted(call: Call, values: Any, /) -> Any:
    return converted(call)


# Python's operators and `math`.

_ANALYTIC = [name for name in LIBRARY if name not in ("arctan2", "hypot", "fmod", "power", "erf")]
_COMPARISONS = {"lt": "less", "le": "less_equal", "gt": "greater", "ge": "greater_equal"}
_COMPARISONS |= {"eq": "equal", "ne": "not_equal"}
_OPERATORS = {"add": "add", "sub": "subtract", "mul": "multiply", "floordiv": "floor_divide", "mod": "remainder"}
_OPERATORS |= {"pow": "power", "and_": "bitwise_and", "or_": "bitwise_or", "xor": "bitwise_xor"}
for _name, _numpy_name in (_OPERATORS | _COMPARISONS).items():
    _list(operator, _name, _binary(_numpy_name))
for _name, _numpy_name in {"neg": "negative", "abs": "absolute", "invert": "invert"}.items():
    _list(operator, _name, _unary(_numpy_name))
_list(operator, "truediv", lambda call, one, other, /: arithmetic.quotient(call, one, other))
_list(operator, "matmul", _matrix_product)
_list(operator, "getitem", lambda call, array, key, /: moves.indexed(call, array, key), gives_new_array=False)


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


for _name in (*_ANALYTIC, "erf", "sqrt", "fabs", "isnan", "isinf", "isfinite", "radians", "degrees"):
    _list(math, LIBRARY.get(_name, _name), _unary(_name))
for _name in ("arctan2", "hypot", "fmod", "power"):
    _list(math, LIBRARY[_name], _binary(_name))
for _name in ("floor", "ceil", "trunc"):
    _list(math, _name, _rounding(_name))
_list(math, "log", _logarithm)
_list(math, "gamma lgamma erfc factorial", lambda call, value, /: _only_of_constants(call))
_list(sys.modules["builtins"], "round", _rounding("rint"))
_list(sys.modules["builtins"], "float int", _only_converted)

# NumPy.

_UNARY = "negative absolute sqrt square floor ceil trunc isnan isinf isfinite logical_not"
_BINARY = "add subtract multiply divide floor_divide remainder fmod arctan2 hypot maximum minimum fmax fmin"
_BINARY += " less less_equal greater greater_equal not_equal logical_and logical_or bitwise_and bitwise_or bitwise_xor"
for _name in (*_ANALYTIC, *_UNARY.split(), "rint", "fabs", "sign", "invert", "radians", "degrees"):
    _list(np, _name, _unary(_name))
for _name in (*_BINARY.split(), "equal", "power", "heaviside"):
    _list(np, _name, _binary(_name))
_list(np, "deg2rad", _unary("radians"))
_list(np, "rad2deg", _unary("degrees"))
_list(np, "where", _chosen)
_list(np, "matmul", _matrix_product)
_list(np, "outer", lambda call, a, b: products.outer(call, a, b))
_list(np, "cross", lambda call, a, b: products.cross(call, a, b))
_list(np, "interp", lambda call, x, xp, fp: arithmetic.interpolated(call, x, xp, fp))
_list(np, "polyval", lambda call, p, x: arithmetic.polynomial(call, p, x))
_list(np, "diff", lambda call, a, n=1, axis=-1: differences(call, a, n, axis), gives_new_array=False)
_list(np, "einsum", lambda call, subscripts, /, *arrays: products.einsum(call, subscripts, *arrays), False)
_list(np, "clip", lambda call, a, a_min, a_max: clipped(call, a, a_min, a_max))
_list_methods(NUMPY_METHODS, "clip", lambda call, a, /, min=None, max=None: clipped(call, a, min, max))
_list_in_numpy("dot", lambda call, a, b: products.dot(call, a, b))
_list_in_numpy("cumsum", lambda call, a, axis=None: cumulative_sum(call, a, axis))


def _numpy_nan_to_num(call: Call, x: Any, *, nan: Any = 0.0, posinf: Any = None, neginf: Any = None) -> Entries:
    return arithmetic.with_finite_values(call, x, nan, posinf, neginf)


def _numpy_reduction(name: str) -> Rule:
    return lambda call, a, axis=None, *, keepdims=False: reduced(call, name, a, axis, keepdims)


def _numpy_norm(call: Call, x: Any, ord: Any = None, axis: Any = None, keepdims: Any = False) -> Entries:
    is_of_vectors = isinstance(known(axis), int) or moves.whole(call.trace, x).ndim == 1
    if ord is not None and not (known(ord) == 2 and is_of_vectors):
        raise Untraceable("it uses a norm other than the Euclidean one")
    return reduced(call, "norm", x, axis, keepdims)


def _numpy_pad(call: Call, array: Any, /, pad_width: Any, mode: Any = "constant", *, constant_values: Any = 0) -> Any:
    if mode not in ("constant", "edge", "wrap", "reflect", "symmetric"):
        raise Untraceable("it pads in a mode that is not listed")
    filling = float(known(constant_values))
    return moves.move(call, array, lambda numbered, _: np.pad(numbered, known(pad_width), mode), filling)


def _numpy_append(call: Call, arr: Any, values: Any, axis: Any = None) -> Any:
    return moves.move(call, [arr, values], lambda numbered, _: np.append(numbered[0], numbered[1], known(axis)))


def _like(call: Call, array: Any) -> Any:
    return moves.whole(call.trace, array).axes


_list(np, "nan_to_num", _numpy_nan_to_num)
_list(np.linalg, "norm", _numpy_norm)
_list_in_numpy("sum", _numpy_reduction("add"))
_list_in_numpy("prod", _numpy_reduction("multiply"))
_list_in_numpy("mean", _numpy_reduction("mean"))
_list_in_numpy("max amax any", _numpy_reduction("maximum"))
_list_in_numpy("min amin all", _numpy_reduction("minimum"))

_NUMPY_MOVES: dict[str, Rule] = {
    "concatenate stack": lambda call, arrays, /, axis=0: rearranged(call),
    "hstack vstack column_stack atleast_1d fliplr flipud": _only_moved,
    "flip squeeze": lambda call, a, /, axis=None: rearranged(call),
    "expand_dims": lambda call, a, /, axis: rearranged(call),
    "unstack": lambda call, x, /, *, axis=0: rearranged(call),
    "split": lambda call, ary, /, indices_or_sections, axis=0: rearranged(call),
    "transpose": lambda call, a, /, axes=None: rearranged(call),
    "swapaxes": lambda call, a, /, axis1, axis2: rearranged(call),
    "moveaxis": lambda call, a, /, source, destination: rearranged(call),
    "take": lambda call, a, /, indices, axis=None: rearranged(call),
    "delete": lambda call, arr, /, obj, axis=None: rearranged(call),
    "repeat": lambda call, a, /, repeats, axis=None: rearranged(call),
    "tile": lambda call, a, /, reps: rearranged(call),
    "roll": lambda call, a, /, shift, axis=None: moves.rolled(call, a, axis),
    "pad": _numpy_pad,
    "append": _numpy_append,
    "reshape broadcast_to": lambda call, a, /, shape: reshaped(call),
    "ravel": lambda call, a, /: reshaped(call),
    "diag": lambda call, v, /, k=0: reshaped(call),
    "array asarray asanyarray": lambda call, a, /, dtype=None: converted(call),
    "ascontiguousarray": lambda call, a, /, dtype=None: made_contiguous(call),
    "copy float64": _only_converted,
    "zeros": lambda call, shape, dtype=None: filled(call, axes_of_shape(shape), 0),
    "ones": lambda call, shape, dtype=None: filled(call, axes_of_shape(shape), 1),
    "full": lambda call, shape, fill_value, dtype=None: filled(call, axes_of_shape(shape), fill_value),
    "empty": lambda call, shape, dtype=None: left_empty(call, axes_of_shape(shape)),
    "zeros_like": lambda call, a, dtype=None: filled(call, _like(call, a), 0),
    "ones_like": lambda call, a, dtype=None: filled(call, _like(call, a), 1),
    "full_like": lambda call, a, fill_value, dtype=None: filled(call, _like(call, a), fill_value),
    "empty_like": lambda call, prototype, /, dtype=None: left_empty(call, _like(call, prototype)),
}
_NUMPY_MOVING_METHODS: dict[str, Rule] = {
    **{name: _NUMPY_MOVES[name] for name in ("swapaxes", "take", "repeat", "ravel")},
    "squeeze": _NUMPY_MOVES["flip squeeze"],
    "flatten": _only_moved,
    "transpose": lambda call, a, /, *axes: rearranged(call),
    "reshape": lambda call, a, /, *shape: reshaped(call),
    "copy item": _only_converted,
    "astype": lambda call, a, /, dtype: converted(call),
}
for _names, _rule in _NUMPY_MOVES.items():
    _list(np, _names, _rule, gives_new_array=False)
for _names, _rule in _NUMPY_MOVING_METHODS.items():
    _list_methods(NUMPY_METHODS, _names, _rule, gives_new_array=False)
_list(np, "arange eye identity", lambda call, *numbers, dtype=None: _only_of_constants(call))
_list(np, "linspace", lambda call, start, stop, num=50, endpoint=True: _only_of_constants(call))
_list(np.linalg, "inv cholesky det", lambda call, a, /: _only_of_constants(call))

# SciPy's are found by name, so that it need not be imported.
_SCIPY_SPECIAL = ("expit", "erf")

# Torch.

_TORCH_NAMES = {"neg": "negative", "abs": "absolute", "round": "rint", "sigmoid": "expit", "bitwise_not": "invert"}
_TORCH_NAMES |= {"deg2rad": "radians", "rad2deg": "degrees", "erf": "erf"}
for _name in (*_ANALYTIC, *_UNARY.split()):
    _list_in_torch(f"{_name} {LIBRARY.get(_name, '')}", _unary(_name))
for _name, _numpy_name in _TORCH_NAMES.items():
    _list_in_torch(_name, _unary(_numpy_name))
for _name in _BINARY.split():
    _list_in_torch(_name, _binary(_name))
_TORCH_NAMES = {"sub": "subtract", "mul": "multiply", "div": "divide", "pow": "power", "atan2": "arctan2"}
for _name, _numpy_name in (_TORCH_NAMES | _COMPARISONS).items():
    _list_in_torch(_name, _binary(_numpy_name))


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


def _torch_pad(call: Call, input: Any, /, pad: Any, mode: Any = "constant", value: Any = None) -> Any:
    filling = float(known(value) or 0)
    return moves.move(call, input, lambda numbered, _: functional.pad(numbered, known(pad), mode), filling)


_list_in_torch("sqrt", _formula(partial(apply, "sqrt")))  # torch's may round otherwise
_list_in_torch("rsqrt", _formula(lambda value: formulas.divide(1.0, apply("sqrt", value))))
_list_in_torch("reciprocal", _formula(partial(formulas.divide, 1.0)))
_list_in_torch("sign", lambda call, input, /: of_floats(call, _torch_sign, input, is_exact=True))
_list_in_torch("relu", lambda call, input, /: clipped(call, input, 0, None))
_list_in_torch("clamp clip", lambda call, input, /, min=None, max=None: clipped(call, input, min, max))
_list_in_torch("clamp_min", lambda call, input, /, min: clipped(call, input, min, None))
_list_in_torch("clamp_max", lambda call, input, /, max: clipped(call, input, None, max))
_list_in_torch("nan_to_num", _torch_nan_to_num)
_list_in_torch("masked_fill", lambda call, input, /, mask, value: arithmetic.chosen(call, mask, value, input))
_list(torch, "where", _chosen)
_list_methods(TORCH_METHODS, "where", lambda call, input, mask, other, /: arithmetic.chosen(call, mask, input, other))
_list_in_torch("matmul mm mv dot", _matrix_product)
_list_in_torch("outer", lambda call, input, other, /: products.outer(call, input, other))
_list(torch, "einsum", lambda call, equation, /, *arrays: products.einsum(call, equation, *arrays), False)
_list_in_torch("sum", _torch_reduction("add"))
_list_in_torch("prod", _torch_reduction("multiply"))
_list_in_torch("mean", _torch_reduction("mean"))
_list_in_torch("amax any", _torch_reduction("maximum"))
_list_in_torch("amin all", _torch_reduction("minimum"))
_list_in_torch("max", _torch_extreme("maximum"))
_list_in_torch("min", _torch_extreme("minimum"))
_list_in_torch("cumsum", lambda call, input, /, dim: cumulative_sum(call, input, dim))
_list_in_torch("diff", lambda call, input, /, n=1, dim=-1: differences(call, input, n, dim), gives_new_array=False)
_list_in_torch("norm", lambda call, input, /, p=2, dim=None, keepdim=False: _euclidean(call, input, p, dim, keepdim))
_list(torch.linalg, "norm", lambda call, a, /, *, dim=None, keepdim=False: _euclidean(call, a, 2, dim, keepdim))
_list(
    torch.linalg,
    "vector_norm",
    lambda call, x, /, ord=2, dim=None, keepdim=False: _euclidean(call, x, ord, dim, keepdim),
)

_TORCH_MOVES: dict[str, Rule] = {
    "cat concat concatenate stack": lambda call, tensors, /, dim=0, *, axis=0: rearranged(call),
    "hstack t": _only_moved,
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
    "clone from_numpy": _only_converted,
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
    "double float long bool cpu": _only_converted,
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
    _list_in_torch(_names, _rule, gives_new_array=False)
for _names, _rule in _TORCH_MOVING_METHODS.items():
    _list_methods(TORCH_METHODS, _names, _rule, gives_new_array=False)
_list(torch, "arange eye linspace", lambda call, *numbers, dtype=None, device=None: _only_of_constants(call))
_list(functional, "pad", _torch_pad, gives_new_array=False)

# The layers of networks. Their classes are read like a user's own code, down to these.


def _activation(call: Call, input: Array, inplace: Any, entries: Entries) -> Array:
    result = array_of(call, entries)
    if not known(inplace):
        return result
    moves.write(call.trace, input, ..., result)
    return input


def _relu(call: Call, input: Array, inplace: Any = False) -> Array:
    return _activation(call, input, inplace, clipped(call, input, 0, None))


def _hardtanh(call: Call, input: Array, min_val: Any = -1.0, max_val: Any = 1.0, inplace: Any = False) -> Array:
    return _activation(call, input, inplace, clipped(call, input, known(min_val), known(max_val)))


def _leaky_relu(call: Call, input: Array, negative_slope: Any = 0.01, inplace: Any = False) -> Array:
    slope = float(known(negative_slope))
    entries = of_floats(
        call, lambda value: where(formulas.less(0.0, value), value, value * slope), input, is_exact=True
    )
    return _activation(call, input, inplace, entries)


def _elu(call: Call, input: Array, alpha: Any = 1.0, inplace: Any = False) -> Array:
    height = float(known(alpha))
    entries = of_floats(
        call, lambda value: where(formulas.less(0.0, value), value, height * apply("expm1", value)), input
    )
    return _activation(call, input, inplace, entries)


def _silu(call: Call, input: Array, inplace: Any = False) -> Array:
    return _activation(call, input, inplace, of_floats(call, lambda value: value / (1 + apply("exp", -value)), input))


def _gelu(call: Call, input: Array, *, approximate: str = "none") -> Entries:
    return of_floats(call, formulas.gelu_by_tanh if approximate == "tanh" else formulas.gelu, input)


def _softplus(call: Call, input: Array, beta: Any = 1.0, threshold: Any = 20.0) -> Entries:
    return of_floats(
        call, partial(formulas.softplus, beta=float(known(beta)), threshold=float(known(threshold))), input
    )


def _conv1d(
    call: Call,
    input: Any,
    weight: Any,
    bias: Any = None,
    stride: Any = 1,
    padding: Any = 0,
    dilation: Any = 1,
    groups: Any = 1,
) -> Entries:
    return products.convolution(call, input, weight, bias, stride, padding, dilation, groups)


def _dropout(call: Call, input: Array, p: Any = 0.5, training: Any = True, inplace: Any = False) -> Array:
    if not 0 <= float(known(p)) <= 1 or (known(training) and known(p)):
        raise Untraceable("it has dropout in training mode")
    return input


_ACTIVATIONS: dict[str, Rule] = {"relu": _relu, "hardtanh": _hardtanh, "leaky_relu": _leaky_relu, "elu": _elu}
_ACTIVATIONS |= {"silu": _silu, "gelu": _gelu, "softplus": _softplus}
for _name, _rule in _ACTIVATIONS.items():
    _list(functional, _name, _rule, gives_new_array=False)
_list(functional, "tanh", _unary("tanh"))
_list(functional, "sigmoid", _unary("expit"))
_list(functional, "linear", lambda call, input, weight, bias=None: products.linear_layer(call, input, weight, bias))
_list(functional, "conv1d", _conv1d)
# The library's own is not tried on a sample, since it would draw from the user's generator.
FUNCTIONS[id(functional.dropout)] = Operation("dropout", lambda input, *_, **__: input, _dropout, False)

TRANSPOSED = Operation("the attribute T", operator.attrgetter("T"), _only_moved, gives_new_array=False)
MATRIX_TRANSPOSED = Operation("the attribute mT", operator.attrgetter("mT"), _only_moved, gives_new_array=False)


def find_operation(function: object) -> Operation | None:
    if isinstance(function, np.ufunc) and function.__name__ in _SCIPY_SPECIAL:
        name = function.__name__
        if id(function) == id(getattr(sys.modules.get("scipy.special"), name, None)):
            return Operation(f"scipy.special.{name}", function, _unary(name))
    return FUNCTIONS.get(id(function))
