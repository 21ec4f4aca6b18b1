"""What a user's code is handed in place of arrays and of the libraries' functions. They can do only what is listed."""

import operator
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NoReturn

import numpy as np
import torch

from torchdarn.tracing import listed, moves
from torchdarn.tracing.arrays import Array, Kind, known, leaves, map_leaves, refuse_mixing
from torchdarn.tracing.calls import Operation, Trace, perform, sample_of
from torchdarn.tracing.graph import Untraceable

_TORCH_IN_PLACE = (
    "add_",
    "sub_",
    "mul_",
    "div_",
    "pow_",
    "neg_",
    "abs_",
    "clamp_",
    "clamp_min_",
    "relu_",
    "masked_fill_",
)


def refuse_text(*_: object) -> NoReturn:
    raise Untraceable("it makes text of a value")


def unwrap(value: Any) -> Any:
    """With an `Array` for each stand-in of one, and the library's own object for each token."""
    return map_leaves(lambda leaf: leaf.__stands_for__ if isinstance(leaf, StandIn | Token) else leaf, value)


def wrap(trace: Trace, value: Any) -> Any:
    def wrap_leaf(leaf: Any) -> Any:
        if not isinstance(leaf, Array):
            return leaf
        return leaf.sample() if leaf.kind is Kind.PYTHON and leaf.is_known else StandIn(trace, leaf)

    return map_leaves(wrap_leaf, value)


def call_listed(trace: Trace, operation: Operation, /, *arguments: Any, **named: Any) -> Any:
    return wrap(trace, perform(trace, operation, unwrap(arguments), unwrap(named)))


class Token:
    """A library's function, class, dtype or device. It can be compared and passed on, and called if it is listed."""

    def __init__(self, trace: Trace, value: object, name: str) -> None:
        self.__stands_for__ = value  # plain code uses no such name, so it cannot reach the value
        self.__trace = trace
        self.__name = name

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        operation = listed.find_operation(self.__stands_for__)
        if operation is None:
            raise Untraceable(f"it calls {self.__name}, which is not listed")
        return call_listed(self.__trace, operation, *arguments, **named)

    def __getattr__(self, name: str) -> NoReturn:
        raise Untraceable(f"it uses {self.__name}.{name}, which is not listed")

    def __eq__(self, other: object) -> bool:
        return bool(self.__stands_for__ == unwrap(other))

    __repr__ = __format__ = refuse_text


class StandIn:
    """For a number, an array or a tensor."""

    __array_ufunc__ = None  # NumPy then leaves its operators to ours
    __repr__ = __format__ = refuse_text

    def __init__(self, trace: Trace, array: Array) -> None:
        self.__stands_for__ = array
        self.__trace__ = trace

    def __getattr__(self, name: str) -> Any:
        array = self.__stands_for__
        found = None if array.kind is Kind.PYTHON else _attribute(self, name)
        if found is None:
            raise Untraceable(f"it uses the attribute {name} of {array.kind.value}, which is not listed")
        return found

    def __len__(self) -> int:
        return operator.index(self.__stands_for__.shape[0])

    def __iter__(self) -> Iterator[Any]:
        return (self[place] for place in range(len(self)))

    def __getitem__(self, key: Any) -> Any:
        return call_listed(self.__trace__, _operator("getitem"), self, key)

    def __setitem__(self, key: Any, value: Any) -> None:
        array, key, value = unwrap((self, key, value))
        self.__trace__.count_call()
        operator.setitem(*sample_of((array, key, value)))  # the library may refuse it
        moves.write(self.__trace__, array, key, value)

    def __bool__(self) -> bool:
        array = self.__stands_for__
        if array.holds_states:
            refuse_mixing()
        return self.__trace__.graph.decide(array.objects().item())

    def __index__(self) -> int:
        return operator.index(known(self.__stands_for__))

    def __hash__(self) -> int:
        if self.__stands_for__.is_mutable:
            raise Untraceable("it uses an array as a key")
        return hash(known(self.__stands_for__))

    def __imatmul__(self, other: Any) -> NoReturn:
        raise Untraceable("it uses @=")


def _operator(name: str) -> Operation:
    return listed.FUNCTIONS[id(getattr(operator, name))]


def _update(
    target: StandIn, operation: Operation, in_place: Callable[..., Any], /, *others: Any, **named: Any
) -> StandIn:
    """The operation's result, written into its first operand."""
    trace = target.__trace__
    array = target.__stands_for__
    arguments = (array, *unwrap(others))
    result = perform(trace, operation, arguments, unwrap(named))
    in_place(*sample_of(arguments), **sample_of(unwrap(named)))  # the library may refuse the dtype or the shape
    for source in leaves(unwrap([others, named])):
        if isinstance(source, Array):
            moves.check_overlap(array, array.places, source)
    moves.write(trace, array, ..., result)
    return target


def _overwrite(target: StandIn, value: Any = 0, /) -> StandIn:
    target[...] = value
    return target


def _as_list(values: Any) -> Any:
    return [_as_list(entry) for entry in values] if values.ndim else values.item()


def _torch_size(array: Array, dim: Any = None) -> Any:
    return array.shape if dim is None else array.shape[dim]


def _attribute(stand_in: StandIn, name: str) -> Any:
    """None if it is not listed."""
    trace = stand_in.__trace__
    array = stand_in.__stands_for__
    is_torch = array.kind is Kind.TORCH
    methods = listed.TORCH_METHODS if is_torch else listed.NUMPY_METHODS
    if name in methods:
        return partial(call_listed, trace, methods[name], stand_in)
    if name in ("shape", "ndim"):
        return getattr(array, name)
    if name in ("T", "mT"):
        return call_listed(trace, listed.TRANSPOSED if name == "T" else listed.MATRIX_TRANSPOSED, stand_in)
    if name == "tolist":
        return partial(_as_list, stand_in)
    if name == "dtype":
        return Token(trace, torch.from_numpy(np.empty(0, array.dtype)).dtype if is_torch else array.dtype, name)
    if not is_torch:
        return array.places.size if name == "size" and not array.holds_states else None
    if name in _TORCH_IN_PLACE:
        return partial(_update, stand_in, methods[name.removesuffix("_")], getattr(torch.Tensor, name))
    of_tensors = {
        "device": Token(trace, torch.device("cpu"), name),
        "size": partial(_torch_size, array),
        "dim": lambda: array.ndim,
        **dict.fromkeys(("copy_", "fill_", "zero_"), partial(_overwrite, stand_in)),
    }
    return of_tensors.get(name)


def _define_operator(name: str, is_arithmetic: bool) -> None:
    operation = _operator(name)
    special = name.rstrip("_")

    def forward(*operands: Any) -> Any:
        return call_listed(operands[0].__trace__, operation, *operands)

    def reflected(stand_in: StandIn, other: Any) -> Any:
        return call_listed(stand_in.__trace__, operation, other, stand_in)

    def in_place(stand_in: StandIn, other: Any) -> Any:
        if not stand_in.__stands_for__.is_mutable:
            return forward(stand_in, other)
        return _update(stand_in, operation, getattr(operator, f"i{special}"), other)

    setattr(StandIn, f"__{special}__", forward)
    if is_arithmetic:
        setattr(StandIn, f"__r{special}__", reflected)
        if name != "matmul":
            setattr(StandIn, f"__i{special}__", in_place)


for _name in ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul", "and_", "or_", "xor"):
    _define_operator(_name, is_arithmetic=True)
for _name in ("lt", "le", "gt", "ge", "eq", "ne", "neg", "pos", "abs", "invert"):
    _define_operator(_name, is_arithmetic=False)
