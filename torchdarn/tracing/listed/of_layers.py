"""The functions behind the layers of networks. The layers' own classes are read like a user's code."""

from functools import partial
from typing import Any

from torch.nn import functional

from torchdarn.tracing import formulas, moves, products
from torchdarn.tracing.arithmetic import clipped, of_floats
from torchdarn.tracing.arrays import Array, Entries, known
from torchdarn.tracing.calls import Call, Operation, array_of
from torchdarn.tracing.graph import Untraceable, apply, where
from torchdarn.tracing.listed.table import FUNCTIONS, Rule, list_functions, unary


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
    list_functions(functional, _name, _rule, gives_new_array=False)
list_functions(functional, "tanh", unary("tanh"))
list_functions(functional, "sigmoid", unary("expit"))
list_functions(
    functional, "linear", lambda call, input, weight, bias=None: products.linear_layer(call, input, weight, bias)
)
list_functions(functional, "conv1d", _conv1d)
# The library's own is not tried on a sample, since it would draw from the user's generator.
FUNCTIONS[id(functional.dropout)] = Operation("dropout", lambda input, *_, **__: input, _dropout, False)
