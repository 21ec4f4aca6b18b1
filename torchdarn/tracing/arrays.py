"""A number, an array or a tensor whose entries may be symbols."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from enum import Enum
from typing import Any, NamedTuple, NoReturn

import numpy as np
import torch
from torch import Tensor

from torchdarn.tracing.graph import Symbol, Untraceable

MOST_ENTRIES = 2**20  # of a constant. It is copied, and compared with the user's before each use of a kernel
LARGEST_WHOLE = 2.0**53  # a kernel holds whole numbers as doubles
BOOL, INT, FLOAT = map(np.dtype, (np.bool_, np.int64, np.float64))


class Kind(Enum):
    """What the function would really have in its hands. Each has rules of its own."""

    PYTHON = "a Python number"
    SCALAR = "a NumPy number"
    NUMPY = "an array"
    TORCH = "a tensor"


class StateAxis:
    """The length of an axis along which the states lie. A kernel serves any, so no number may depend on it.

    An array has one entry along such an axis, which stands for all. To see what an operation does to the axis, it is
    tried once more at the `trial_length`.
    """

    def __init__(self, trial_length: int, stride: int) -> None:
        self.trial_length = trial_length
        self.stride = stride  # of the states' numbers in that trial

    def _refuse(self, *_: object) -> NoReturn:
        raise Untraceable("it uses the number of members or of experiments")

    __bool__ = __eq__ = __ne__ = __hash__ = __index__ = __repr__ = _refuse


EXPERIMENTS = StateAxis(2, stride=3)
MEMBERS = StateAxis(3, stride=1)
ALL_STATES = StateAxis(6, stride=1)  # both, reshaped into one
Axes = tuple[StateAxis | None, ...]


class Entries(NamedTuple):
    """What an operation gives: symbols and plain numbers, and which of their axes hold the states."""

    values: np.ndarray
    axes: Axes


@dataclass
class Storage:
    """What the views of an array share."""

    cells: np.ndarray  # flat: numbers, or objects once a symbol is among them
    why_sealed: str | None = None  # if nothing may be written to it


@dataclass(eq=False)
class Array:
    kind: Kind
    dtype: np.dtype
    storage: Storage
    places: np.ndarray  # of its entries in the storage
    axes: Axes
    may_be_whole: bool = False  # as `max(0, x)` may be an int, and an array of such an array of ints

    @classmethod
    def of(cls, kind: Kind, dtype: np.dtype, values: np.ndarray, axes: Axes) -> "Array":
        """A new one, which shares nothing."""
        places = np.arange(values.size).reshape(values.shape)
        return cls(kind, dtype, Storage(values.flatten()), places, axes)

    @classmethod
    def constant(cls, value: Any) -> "Array":
        """A copy of a real number, array or tensor."""
        kind, numbers = kind_and_numbers(value)
        if numbers.size > MOST_ENTRIES:
            raise Untraceable(f"it uses an array of {numbers.size:,} numbers")
        return cls.of(kind, numbers.dtype, numbers, (None,) * numbers.ndim)

    @property
    def ndim(self) -> int:
        return self.places.ndim

    @property
    def shape(self) -> tuple[int | StateAxis, ...]:
        lengths = zip(self.axes, self.places.shape, strict=True)
        return tuple(length if axis is None else axis for axis, length in lengths)

    @property
    def holds_states(self) -> bool:
        return any(axis is not None for axis in self.axes)

    @property
    def is_mutable(self) -> bool:
        return self.kind in (Kind.NUMPY, Kind.TORCH)

    @property
    def is_known(self) -> bool:
        """Whether it is the same for all states and at all times."""
        if self.holds_states:
            return False
        return self.storage.cells.dtype != object or not any(type(entry) is Symbol for entry in self.cells().flat)

    def cells(self) -> np.ndarray:
        """Its entries as they are stored."""
        return self.storage.cells[self.places.ravel()].reshape(self.places.shape)

    def objects(self) -> np.ndarray:
        return as_objects(self.cells())

    def sample(self) -> Any:
        """A real one like it, for the library to work on. It has the right values only if it `is_known`."""
        if self.is_known:
            return real(self.kind, self.cells().astype(self.dtype))
        return real(self.kind, np.full(self.places.shape, 0.5 if self.dtype.kind == "f" else 1, self.dtype))


def as_objects(cells: np.ndarray) -> np.ndarray:
    """Symbols, floats and bools."""
    if cells.dtype.kind in "iu" and (np.abs(cells.astype(FLOAT)) >= LARGEST_WHOLE).any():
        raise Untraceable("it uses a whole number of over 53 bits")
    return (cells if cells.dtype.kind in "bO" else cells.astype(FLOAT)).astype(object)


def each(formula: Callable[..., Any], *operands: Any) -> np.ndarray:
    """The formula, entry by entry, with broadcasting."""
    found = np.empty(np.broadcast_shapes(*map(np.shape, operands)), object)
    np.frompyfunc(formula, len(operands), 1)(*operands, out=found)
    return found


def real(kind: Kind, numbers: np.ndarray) -> Any:
    if kind is Kind.TORCH:
        return torch.from_numpy(numbers)
    if kind is Kind.NUMPY:
        return numbers
    return numbers[()] if kind is Kind.SCALAR else numbers.item()


def kind_and_numbers(value: Any) -> tuple[Kind, np.ndarray]:
    """Subclasses have rules of their own, as masked arrays do, so only the exact types are known."""
    if type(value) in (bool, int, float):
        kind = Kind.PYTHON
    elif isinstance(value, np.generic) and type(value) is value.dtype.type:
        kind = Kind.SCALAR
    elif type(value) is np.ndarray:
        kind = Kind.NUMPY
    elif type(value) in (Tensor, torch.nn.Parameter):
        kind = Kind.TORCH
        value = value.numpy(force=True)
    else:
        raise Untraceable(f"it computes with a {type(value).__name__}")
    numbers = np.asarray(value)
    if numbers.dtype.kind not in "biuf" or numbers.dtype.itemsize > FLOAT.itemsize:
        raise Untraceable(f"it computes with {numbers.dtype}")
    return kind, numbers


def refuse_mixing() -> NoReturn:
    raise Untraceable("it works across the members or the experiments")


def broadcast_axes(operands: Sequence[Entries]) -> Axes:
    """Those of the operands together. An axis of states may meet only itself, or one of length 1."""
    axes = []
    for place in range(-max(len(operand.axes) for operand in operands), 0):
        present = [operand for operand in operands if len(operand.axes) >= -place]
        found = [operand.axes[place] for operand in present if operand.axes[place] is not None]
        is_single = all(operand.values.shape[place] == 1 for operand in present)
        if found and not (is_single and all(axis is found[0] for axis in found)):
            refuse_mixing()
        axes.append(found[0] if found else None)
    check_state_axes(axes)
    return tuple(axes)


def check_state_axes(axes: Sequence[StateAxis | None]) -> None:
    """An array has an entry for every state, or one for all."""
    lengths = sorted(axis.trial_length for axis in axes if axis is not None)
    if lengths not in ([], [EXPERIMENTS.trial_length, MEMBERS.trial_length], [ALL_STATES.trial_length]):
        refuse_mixing()


def plain_axes(array: Array, axis: int | Sequence[int] | None) -> list[int]:
    """The places of these axes, or of all. None of them may hold the states."""
    given = range(array.ndim) if axis is None else np.atleast_1d(axis).tolist()
    places = [place % array.ndim for place in given]
    if any(array.axes[place] is not None for place in places):
        refuse_mixing()
    return places


def map_leaves(function: Callable[[Any], Any], value: Any) -> Any:
    """The same nest of lists, tuples, dicts and slices, with the function's result for all else in it."""
    if isinstance(value, list):
        return [map_leaves(function, entry) for entry in value]
    if type(value) is tuple:
        return tuple(map_leaves(function, entry) for entry in value)
    if isinstance(value, dict):
        return {key: map_leaves(function, entry) for key, entry in value.items()}
    if type(value) is slice:
        return slice(function(value.start), function(value.stop), function(value.step))
    return function(value)


def leaves(value: Any) -> Iterator[Any]:
    found: list[Any] = []
    map_leaves(found.append, value)
    return iter(found)


def known(value: Any) -> Any:
    """An argument such as an index or an axis, with real arrays in it. It may not change with the state or the time."""

    def real_leaf(leaf: Any) -> Any:
        if isinstance(leaf, StateAxis):
            refuse_mixing()
        if isinstance(leaf, Array) and not leaf.is_known:
            raise Untraceable("an index or a setting depends on the state or the time; pass a table as inputs")
        return leaf.sample() if isinstance(leaf, Array) else leaf

    return map_leaves(real_leaf, value)
