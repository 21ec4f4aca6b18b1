"""Rules for the operations that only move entries about, make arrays, or convert them.

The library itself says where each entry goes, and whether the result is a view: it is given arrays of serial numbers.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from torchdarn.tracing.arrays import (
    ALL_STATES,
    EXPERIMENTS,
    MEMBERS,
    Array,
    Axes,
    Entries,
    Kind,
    StateAxis,
    as_objects,
    broadcast_axes,
    check_state_axes,
    each,
    kind_and_numbers,
    known,
    leaves,
    map_leaves,
    plain_axes,
    real,
    refuse_mixing,
)
from torchdarn.tracing.calls import Call, Trace
from torchdarn.tracing.graph import Untraceable, Value, where

_AXIS_OF_TRIAL_LENGTH = {axis.trial_length: axis for axis in (EXPERIMENTS, MEMBERS, ALL_STATES)}
_MAY_BE_A_COPY = "it writes to an array that was reshaped, and so may be a view or a copy"
Mover = Callable[[Any, Callable[[Any], Any]], Any]  # of the numbered operand, and of what makes other arguments real


class _Moved(NamedTuple):
    serials: np.ndarray  # from 1 on; 0 is an entry that the operation has filled in
    axes: Axes
    is_view: bool


def _state_numbers(axes: Axes) -> np.ndarray:
    """A different number from 1 on for each state of the trial, which broadcasts against an array with these axes."""
    numbers = np.ones((1,) * len(axes), np.int64)
    for place, axis in enumerate(axes):
        if axis is not None:
            along = np.arange(axis.trial_length).reshape(-1, *[1] * (len(axes) - 1 - place))
            numbers = numbers + axis.stride * along
    return numbers


def _axes_from_trial(single: np.ndarray, trial: np.ndarray, count: int) -> Axes:
    """The axes that have grown hold the states. Each state's entries must have come from that state alone."""
    if single.ndim != trial.ndim:
        refuse_mixing()
    axes: list[StateAxis | None] = []
    for length, trial_length in zip(single.shape, trial.shape, strict=True):
        if length != trial_length and (length != 1 or trial_length not in _AXIS_OF_TRIAL_LENGTH):
            refuse_mixing()
        axes.append(None if length == trial_length else _AXIS_OF_TRIAL_LENGTH[trial_length])
    check_state_axes(axes)
    is_shared = trial == single
    is_of_its_state = trial == single + count * _state_numbers(tuple(axes))
    if not (is_shared | (is_of_its_state & (single.shape != trial.shape))).all():
        refuse_mixing()
    return tuple(axes)


class _Numbering:
    """The arrays in an operand, with their entries counted through."""

    def __init__(self, operand: Any) -> None:
        self._operand = map_leaves(as_array, operand)
        self.arrays: list[Array] = list(leaves(self._operand))
        self._count = sum(array.places.size for array in self.arrays)

    def _numbered(self, is_trial: bool) -> tuple[Any, list[np.ndarray]]:
        tables: list[np.ndarray] = []

        def number(array: Array) -> Any:
            first = 1 + sum(table.size for table in tables)
            table = np.arange(first, first + array.places.size).reshape(array.places.shape)
            tables.append(table)
            if is_trial and array.holds_states:
                table = table + self._count * _state_numbers(array.axes)
            return real(array.kind, table)

        return map_leaves(number, self._operand), tables

    def follow(self, mover: Mover) -> list[_Moved]:
        """What becomes of the entries, for each array that the operation gives."""
        state_axes = [axis for array in self.arrays for axis in array.axes if axis is not None]

        def real_for_one_state(argument: Any) -> Any:
            state_axes.extend(leaf for leaf in leaves(argument) if isinstance(leaf, StateAxis))
            return known(map_leaves(lambda leaf: 1 if isinstance(leaf, StateAxis) else leaf, argument))

        def real_for_trial(argument: Any) -> Any:
            return known(map_leaves(lambda leaf: leaf.trial_length if isinstance(leaf, StateAxis) else leaf, argument))

        operand, tables = self._numbered(is_trial=False)
        singles = _parts(mover(operand, real_for_one_state))
        trials = _parts(mover(self._numbered(is_trial=True)[0], real_for_trial)) if state_axes else singles
        if len(trials) != len(singles) or (state_axes and not all(single.size for single in singles)):
            refuse_mixing()
        found = []
        for single, trial in zip(singles, trials, strict=True):
            axes = _axes_from_trial(single, trial, self._count) if state_axes else (None,) * single.ndim
            found.append(_Moved(single, axes, np.may_share_memory(single, tables[0])))
        return found


def _parts(result: Any) -> list[np.ndarray]:
    parts = result if isinstance(result, list | tuple) else [result]
    return [kind_and_numbers(part)[1] for part in parts]


def as_array(operand: Any) -> Array:
    if isinstance(operand, StateAxis):
        refuse_mixing()
    return operand if isinstance(operand, Array) else Array.constant(operand)


def _gathered(trace: Trace, arrays: list[Array], moved: _Moved, dtype: np.dtype, filling: Value) -> np.ndarray:
    if len(arrays) == 1 and moved.serials.all():  # the other entries may be many, and need not become objects
        (array,) = arrays
        cells = array.storage.cells[array.places.ravel()[moved.serials.ravel() - 1]]
        cells = cells if array.dtype == dtype else trace.cast(cells, array.dtype, dtype)
        return cells.reshape(moved.serials.shape)
    parts = [trace.cast(array.cells(), array.dtype, dtype).ravel() for array in arrays]
    cells = np.concatenate([as_objects(np.array([filling]).astype(dtype)), *parts])
    return cells[moved.serials.ravel()].reshape(moved.serials.shape)


def move(call: Call, operand: Any, mover: Mover, filling: float = 0.0) -> Any:
    numbering = _Numbering(operand)
    gives_several = isinstance(call.sample, list | tuple)
    samples = call.sample if gives_several else [call.sample]
    results = []
    for moved, sample in zip(numbering.follow(mover), samples, strict=True):
        kind, numbers = kind_and_numbers(sample)
        if moved.is_view:
            source = numbering.arrays[0]
            places = source.places.ravel()[moved.serials.ravel() - 1].reshape(moved.serials.shape)
            results.append(Array(kind, source.dtype, source.storage, places, moved.axes))
        else:
            cells = _gathered(call.trace, numbering.arrays, moved, numbers.dtype, filling)
            results.append(Array.of(kind, numbers.dtype, cells, moved.axes))
    return type(call.sample)(results) if gives_several else results[0]


def rearranged(call: Call) -> Any:
    """The call's first argument is moved about, as its other arguments say."""
    operand, *others = call.arguments

    def mover(numbered: Any, make_real: Callable[[Any], Any]) -> Any:
        return call.function(numbered, *make_real(others), **make_real(call.named))

    return move(call, operand, mover)


def sealed(operand: Any, result: Array) -> Array:
    for array in (operand, result):
        if isinstance(array, Array):
            array.storage.why_sealed = array.storage.why_sealed or _MAY_BE_A_COPY
    return result


def reshaped(call: Call) -> Array:
    """Whether this gives a view depends on how the real array lies in memory, which we cannot know."""
    return sealed(call.arguments[0], rearranged(call))


def rolled(call: Call, array: Any, axis: Any) -> Array:
    plain_axes(whole(call.trace, array), known(axis))  # a long shift would go right round the trial's few states
    return rearranged(call)


def whole(trace: Trace, operand: Any) -> Array:
    """An array or a number as it is, and a nest of lists as the array that NumPy would make of it."""
    if not isinstance(operand, list | tuple):
        return as_array(operand)
    numbering = _Numbering(operand)
    dtype = np.result_type(*(array.dtype for array in numbering.arrays))
    (moved,) = numbering.follow(lambda numbered, _: np.array(numbered))
    return Array.of(Kind.NUMPY, dtype, _gathered(trace, numbering.arrays, moved, dtype, 0.0), moved.axes)


def converted(call: Call) -> Array | Entries:
    """The first argument in another type or dtype. It is the same array wherever the library copies nothing."""
    operand = call.arguments[0]
    if isinstance(operand, list | tuple):
        numbering = _Numbering(operand)
        (moved,) = numbering.follow(lambda numbered, _: np.array(numbered))
        return Entries(_gathered(call.trace, numbering.arrays, moved, call.dtype, 0.0), moved.axes)
    array = as_array(operand)
    if array.is_mutable and np.may_share_memory(call.numbers, kind_and_numbers(call.samples[0])[1]):
        if call.numbers.shape != array.places.shape:
            raise Untraceable("it gives an array another shape in a way that is not listed")
        return Array(call.kind, array.dtype, array.storage, array.places, array.axes)
    cells = array.cells()
    if array.dtype != call.dtype:
        cells = call.trace.cast(cells, array.dtype, call.dtype)
    if call.kind is Kind.PYTHON and not array.holds_states:
        return Entries(cells.reshape(()), ())
    return Entries(cells, array.axes)


def made_contiguous(call: Call) -> Array | Entries:
    found = converted(call)
    return sealed(call.arguments[0], found) if isinstance(found, Array) else found


def axes_of_shape(shape: Any) -> Axes:
    lengths = list(leaves(shape))
    known([length for length in lengths if not isinstance(length, StateAxis)])
    if any(isinstance(length, Array) and length.ndim for length in lengths):
        raise Untraceable("it gives a shape as an array")
    axes = tuple(length if isinstance(length, StateAxis) else None for length in lengths)
    check_state_axes(axes)
    return axes


def filled(call: Call, axes: Axes, value: Any) -> Entries:
    """A new array, in which every entry is this value."""
    filling = whole(call.trace, value)
    if filling.holds_states:
        refuse_mixing()
    broadcast_axes([Entries(call.numbers, axes), Entries(filling.places, filling.axes)])
    if filling.is_known:
        return Entries(np.full(call.numbers.shape, kind_and_numbers(filling.sample())[1], call.dtype), axes)
    cells = call.trace.cast(filling.cells(), filling.dtype, call.dtype)
    return Entries(np.broadcast_to(cells, call.numbers.shape), axes)


def left_empty(call: Call, axes: Axes) -> Entries:
    """An entry that is never written is NaN, so that the function itself has the last word on it."""
    return filled(call, axes, np.nan if call.dtype.kind == "f" else 0)


def _check_slices(array: Array, key: Any) -> None:
    """A slice such as `:10` takes all of the trial's few states, but not all of a real ensemble."""
    parts = list(key) if isinstance(key, tuple) else [key]
    widths = [_axes_taken_by(part) for part in parts]
    place = 0
    for part, width in zip(parts, widths, strict=True):
        if part is Ellipsis:
            width = array.ndim - sum(widths)
        elif any(axis is not None for axis in array.axes[place : place + width]) and not _takes_all(part):
            refuse_mixing()
        place += width


def _takes_all(index: Any) -> bool:
    return type(index) is slice and index == slice(None)


def _axes_taken_by(index: Any) -> int:
    if index is None or index is Ellipsis:
        return 0
    if type(index) is slice:
        return 1
    numbers = np.asarray(index)
    return numbers.ndim if numbers.dtype == bool else 1


def indexed(call: Call, array: Array, key: Any) -> Array:
    real_key = known(key)
    _check_slices(array, real_key)
    return move(call, array, lambda numbered, _: numbered[real_key])


def write(trace: Trace, array: Array, key: Any, value: Any) -> None:
    """`array[key] = value`. The key may also be a mask that depends on the state, if the value is one number."""
    source = whole(trace, value)
    cells = trace.cast(source.cells(), source.dtype, array.dtype)
    if isinstance(key, Array) and key.dtype == bool and not key.is_known:
        has_same_shape = key.places.shape == array.places.shape and key.ndim > 0
        if source.ndim or not has_same_shape or key.holds_states != array.holds_states:
            raise Untraceable("it indexes by a mask that depends on the state; numpy.where can be compiled")
        broadcast_axes([Entries(key.places, key.axes), Entries(array.places, array.axes)])
        _store(array, array.places, each(where, key.objects(), cells, array.objects()))
        return
    real_key = known(key)
    _check_slices(array, real_key)
    (moved,) = _Numbering(array).follow(lambda numbered, _: numbered[real_key])
    places = array.places.ravel()[moved.serials.ravel() - 1].reshape(moved.serials.shape)
    axes = broadcast_axes([Entries(places, moved.axes), Entries(cells, source.axes)])
    if len(axes) != places.ndim or any(one is not other for one, other in zip(axes, moved.axes, strict=True)):
        refuse_mixing()
    cells = np.broadcast_to(cells, places.shape)
    check_overlap(array, places, source)
    _store(array, places, cells)


def check_overlap(array: Array, places: np.ndarray, source: Array) -> None:
    """NumPy reads all before it writes. Torch does not say what it does."""
    is_apart = source.storage is not array.storage or not np.isin(source.places, places).any()
    if array.kind is Kind.TORCH and not is_apart and not np.array_equal(source.places, places):
        raise Untraceable("it writes to a part of a tensor while it reads that part")


def _store(array: Array, places: np.ndarray, cells: np.ndarray) -> None:
    storage = array.storage
    if storage.why_sealed is not None:
        raise Untraceable(storage.why_sealed)
    if array.may_be_whole:
        raise Untraceable("it writes to an array that may hold whole numbers; write max(0.0, x), not max(0, x)")
    if places.size > 1 and np.unique(places).size < places.size:
        raise Untraceable("it writes to one entry twice at once")
    if storage.cells.dtype != object:
        storage.cells = as_objects(storage.cells)
    storage.cells[places.ravel()] = cells.ravel()
