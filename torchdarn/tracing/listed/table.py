"""The tables of listed operations, and what the libraries' entries in them share."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch

from torchdarn.tracing import arithmetic, products
from torchdarn.tracing.arithmetic import elementwise
from torchdarn.tracing.arrays import Entries
from torchdarn.tracing.calls import Call, Operation
from torchdarn.tracing.graph import LIBRARY, Untraceable
from torchdarn.tracing.moves import converted, rearranged

Rule = Callable[..., Any]
FUNCTIONS: dict[int, Operation] = {}  # by the function's id
NUMPY_METHODS: dict[str, Operation] = {}
TORCH_METHODS: dict[str, Operation] = {}

# Functions of single numbers, by their names in NumPy. Torch has these names too.
ANALYTIC = [name for name in LIBRARY if name not in ("arctan2", "hypot", "fmod", "power", "erf")]
COMPARISONS = {"lt": "less", "le": "less_equal", "gt": "greater", "ge": "greater_equal"}
COMPARISONS |= {"eq": "equal", "ne": "not_equal"}
UNARY = "negative absolute sqrt square floor ceil trunc isnan isinf isfinite logical_not"
BINARY = "add subtract multiply divide floor_divide remainder fmod arctan2 hypot maximum minimum fmax fmin"
BINARY += " less less_equal greater greater_equal not_equal logical_and logical_or bitwise_and bitwise_or bitwise_xor"


def list_functions(module: Any, names: str, rule: Rule, gives_new_array: bool = True) -> None:
    for name in names.split():
        if hasattr(module, name):  # older versions lack some
            function = getattr(module, name)
            FUNCTIONS[id(function)] = Operation(f"{module.__name__}.{name}", function, rule, gives_new_array)


def _call_method(name: str, array: Any, /, *arguments: Any, **named: Any) -> Any:
    return getattr(array, name)(*arguments, **named)


def list_methods(table: dict[str, Operation], names: str, rule: Rule, gives_new_array: bool = True) -> None:
    for name in names.split():
        table[name] = Operation(f"the method {name}", partial(_call_method, name), rule, gives_new_array)


def list_in_numpy(names: str, rule: Rule, gives_new_array: bool = True) -> None:
    """As functions, and as the methods of those names."""
    list_functions(np, names, rule, gives_new_array)
    methods = " ".join(name for name in names.split() if hasattr(np.ndarray, name))
    list_methods(NUMPY_METHODS, methods, rule, gives_new_array)


def list_in_torch(names: str, rule: Rule, gives_new_array: bool = True) -> None:
    """As functions, and as the methods of those names."""
    list_functions(torch, names, rule, gives_new_array)
    methods = " ".join(name for name in names.split() if hasattr(torch.Tensor, name))
    list_methods(TORCH_METHODS, methods, rule, gives_new_array)


def unary(name: str) -> Rule:
    return lambda call, values, /: elementwise(call, name, values)


def binary(name: str) -> Rule:
    return lambda call, one, other, /: elementwise(call, name, one, other)


def only_of_constants(call: Call, *_: Any) -> None:
    raise Untraceable(f"it calls {call.function.__name__} on values that depend on the state or the time")


def chosen(call: Call, condition: Any, one: Any, other: Any, /) -> Entries:
    return arithmetic.chosen(call, condition, one, other)


def matrix_product(call: Call, left: Any, right: Any, /) -> Entries:
    return products.matrix_product(call, left, right)


def only_moved(call: Call, values: Any, /) -> Any:
    return rearranged(call)


def only_converted(call: Call, values: Any, /) -> Any:
    return converted(call)
