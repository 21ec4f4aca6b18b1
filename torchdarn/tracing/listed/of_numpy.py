"""NumPy's functions, and the methods of its arrays."""

from typing import Any

import numpy as np

from torchdarn.tracing import arithmetic, moves, products
from torchdarn.tracing.arithmetic import clipped, cumulative_sum, differences, reduced
from torchdarn.tracing.arrays import Entries, known
from torchdarn.tracing.calls import Call
from torchdarn.tracing.graph import Untraceable
from torchdarn.tracing.listed.table import (
    ANALYTIC,
    BINARY,
    NUMPY_METHODS,
    UNARY,
    Rule,
    binary,
    chosen,
    list_functions,
    list_in_numpy,
    list_methods,
    matrix_product,
    only_converted,
    only_moved,
    only_of_constants,
    unary,
)
from torchdarn.tracing.moves import axes_of_shape, converted, filled, left_empty, made_contiguous, rearranged, reshaped

for _name in (*ANALYTIC, *UNARY.split(), "rint", "fabs", "sign", "invert", "radians", "degrees"):
    list_functions(np, _name, unary(_name))
for _name in (*BINARY.split(), "equal", "power", "heaviside"):
    list_functions(np, _name, binary(_name))
list_functions(np, "deg2rad", unary("radians"))
list_functions(np, "rad2deg", unary("degrees"))
list_functions(np, "where", chosen)
list_functions(np, "matmul", matrix_product)
list_functions(np, "outer", lambda call, a, b: products.outer(call, a, b))
list_functions(np, "cross", lambda call, a, b: products.cross(call, a, b))
list_functions(np, "interp", lambda call, x, xp, fp: arithmetic.interpolated(call, x, xp, fp))
list_functions(np, "polyval", lambda call, p, x: arithmetic.polynomial(call, p, x))
list_functions(np, "diff", lambda call, a, n=1, axis=-1: differences(call, a, n, axis), gives_new_array=False)
list_functions(np, "einsum", lambda call, subscripts, /, *arrays: products.einsum(call, subscripts, *arrays), False)
list_functions(np, "clip", lambda call, a, a_min, a_max: clipped(call, a, a_min, a_max))
list_methods(NUMPY_METHODS, "clip", lambda call, a, /, min=None, max=None: clipped(call, a, min, max))
list_in_numpy("dot", lambda call, a, b: products.dot(call, a, b))
list_in_numpy("cumsum", lambda call, a, axis=None: cumulative_sum(call, a, axis))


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


list_functions(np, "nan_to_num", _numpy_nan_to_num)
list_functions(np.linalg, "norm", _numpy_norm)
list_in_numpy("sum", _numpy_reduction("add"))
list_in_numpy("prod", _numpy_reduction("multiply"))
list_in_numpy("mean", _numpy_reduction("mean"))
list_in_numpy("max amax any", _numpy_reduction("maximum"))
list_in_numpy("min amin all", _numpy_reduction("minimum"))

_NUMPY_MOVES: dict[str, Rule] = {
    "concatenate stack": lambda call, arrays, /, axis=0: rearranged(call),
    "hstack vstack column_stack atleast_1d fliplr flipud": only_moved,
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
    "copy float64": only_converted,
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
    "flatten": only_moved,
    "transpose": lambda call, a, /, *axes: rearranged(call),
    "reshape": lambda call, a, /, *shape: reshaped(call),
    "copy item": only_converted,
    "astype": lambda call, a, /, dtype: converted(call),
}
for _names, _rule in _NUMPY_MOVES.items():
    list_functions(np, _names, _rule, gives_new_array=False)
for _names, _rule in _NUMPY_MOVING_METHODS.items():
    list_methods(NUMPY_METHODS, _names, _rule, gives_new_array=False)
list_functions(np, "arange eye identity", lambda call, *numbers, dtype=None: only_of_constants(call))
list_functions(np, "linspace", lambda call, start, stop, num=50, endpoint=True: only_of_constants(call))
list_functions(np.linalg, "inv cholesky det", lambda call, a, /: only_of_constants(call))
