"""Rules for the operations that sum products: matrix products, `einsum`, and the layers of networks."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from torchdarn.tracing import formulas
from torchdarn.tracing.arithmetic import arrays_of, combined, entries_in
from torchdarn.tracing.arrays import Array, Entries, as_objects, broadcast_axes, each, known, plain_axes, refuse_mixing
from torchdarn.tracing.calls import Call
from torchdarn.tracing.formulas import FORMULAS, Formula
from torchdarn.tracing.graph import Symbol, Untraceable, rounded_otherwise


def _aligned(array: Array, labels: Sequence[object], order: list[object]) -> Entries:
    """Its cells, with one axis for each label of the `order`."""
    if len(set(labels)) < len(labels):
        raise Untraceable("it takes a diagonal inside a product")
    present = [labels.index(label) for label in order if label in labels]
    absent = tuple(place for place, label in enumerate(order) if label not in labels)
    axes = tuple(array.axes[labels.index(label)] if label in labels else None for label in order)
    return Entries(np.expand_dims(array.cells().transpose(present), absent), axes)


def _is_constant_and(test: Formula, cells: np.ndarray) -> np.ndarray:
    if cells.dtype != object:
        return test(cells)
    return each(lambda cell: type(cell) is not Symbol and test(cell), cells).astype(bool)


def _terms_that_count(call: Call, factors: list[np.ndarray]) -> np.ndarray:
    """Terms with a constant 0 are left out, so that a sparse matrix costs only its entries."""
    has_zero = functools.reduce(np.logical_or, [_is_constant_and(lambda cell: cell == 0, part) for part in factors])
    has_nan = functools.reduce(np.logical_or, [_is_constant_and(lambda c: ~np.isfinite(c), part) for part in factors])
    counts = ~has_zero | has_nan
    graph = call.trace.graph
    graph.require_room(int(counts.sum()))
    if not counts.all():  # 0 × ∞ is NaN. The states themselves are finite, or have failed anyway
        symbols = [cell for part in factors if part.dtype == object for cell in part.flat if type(cell) is Symbol]
        for symbol in symbols:
            if graph.nodes[symbol.place][0] != "column":
                call.trace.doubt_if(formulas.negation(formulas.is_finite(symbol)))
    return counts


def contracted(call: Call, arrays: list[Array], labels: Sequence[Sequence[object]], kept: Sequence[object]) -> Entries:
    """The product of the arrays, summed over the axes whose labels are not `kept`, as in `einsum`."""
    call.require_arithmetic(call.dtype)
    if call.dtype.kind != "f":
        raise Untraceable(f"it multiplies matrices of {call.dtype}")
    order = list(dict.fromkeys([*kept, *(label for names in labels for label in names)]))
    factors = [_aligned(array, names, order) for array, names in zip(arrays, labels, strict=True)]
    axes = broadcast_axes(factors)
    if any(axis is not None for axis in axes[len(kept) :]):
        refuse_mixing()
    counts = _terms_that_count(call, [factor.values for factor in factors])
    tables = [np.broadcast_to(factor.values, counts.shape) for factor in factors]
    found = np.empty(counts.shape[: len(kept)], object)
    for index in np.ndindex(found.shape):
        columns = [as_objects(table[(*index, ...)][counts[(*index, ...)]]) for table in tables]
        terms = [functools.reduce(FORMULAS["multiply"], parts) for parts in zip(*columns, strict=True)]
        total = functools.reduce(FORMULAS["add"], terms or [0.0])
        found[index] = rounded_otherwise(total) if len(terms) > 1 or len(arrays) > 2 else total
    return Entries(found, axes[: len(kept)])


def _leading(count: int) -> list[object]:
    """Labels for axes that broadcast, and so are counted from the right."""
    return list(range(-count, 0))


def matrix_product(call: Call, left: Any, right: Any) -> Entries:
    one, other = arrays_of(call, [left, right])
    rows = ["row"] if one.ndim > 1 else []
    columns = ["column"] if other.ndim > 1 else []
    labels = [[*_leading(one.ndim - 2), *rows, "inner"], [*_leading(other.ndim - 2), "inner", *columns]]
    return contracted(call, [one, other], labels, [*_leading(max(one.ndim, other.ndim) - 2), *rows, *columns])


def dot(call: Call, left: Any, right: Any) -> Entries:
    one, other = arrays_of(call, [left, right])
    if one.ndim == 0 or other.ndim not in (1, 2):
        raise Untraceable("it uses dot where that is no product of matrices")
    return matrix_product(call, one, other)


def einsum(call: Call, subscripts: str, *operands: Any) -> Entries:
    arrays = arrays_of(call, operands)
    if len(arrays) < 2:  # it may then be a view
        raise Untraceable("it uses einsum on one array")
    given, arrow, wanted = subscripts.replace(" ", "").partition("->")

    def labels_of(text: str, ndim: int) -> list[object]:
        before, dots, after = text.partition("...")
        return [*before, *_leading(ndim - len(before + after) if dots else 0), *after]

    if not arrow:
        single = [letter for letter in given if letter.isalpha() and given.count(letter) == 1]
        wanted = "..." + "".join(sorted(single))
    labels = [labels_of(text, array.ndim) for text, array in zip(given.split(","), arrays, strict=True)]
    return contracted(call, arrays, labels, labels_of(wanted, call.numbers.ndim))


def _with_bias(call: Call, products: Entries, bias: Any, trailing_axes: int = 0) -> Entries:
    if bias is None:
        return products
    offsets = entries_in(call, call.dtype, *arrays_of(call, [bias]))
    shape = (*offsets.values.shape, *[1] * trailing_axes)
    offsets = Entries(offsets.values.reshape(shape), offsets.axes + (None,) * trailing_axes)
    call.trace.graph.is_exact = False  # the library fuses the sum with the products
    return combined(call, FORMULAS["add"], [offsets, products])


def outer(call: Call, left: Any, right: Any) -> Entries:
    arrays = arrays_of(call, [left, right])
    if any(array.ndim != 1 for array in arrays):
        raise Untraceable("it uses outer on more than vectors")
    return contracted(call, arrays, [["row"], ["column"]], ["row", "column"])


def cross(call: Call, left: Any, right: Any) -> Entries:
    arrays = arrays_of(call, [left, right])
    if call.dtype.kind != "f" or any(array.places.shape[-1] != 3 for array in arrays):
        raise Untraceable("it uses cross on other than three floats")
    call.require_arithmetic(call.dtype)
    one, other = (entries_in(call, call.dtype, array) for array in arrays)
    following = [1, 2, 0]
    preceding = [2, 0, 1]
    values = one.values[..., following] * other.values[..., preceding]
    values = values - one.values[..., preceding] * other.values[..., following]
    return Entries(values, broadcast_axes([one, other]))


def linear_layer(call: Call, values: Any, weight: Any, bias: Any) -> Entries:
    inputs, weights = arrays_of(call, [values, weight])
    if weights.ndim != 2:
        raise Untraceable("it uses a linear layer whose weights are no matrix")
    leading = _leading(inputs.ndim - 1)
    products = contracted(call, [inputs, weights], [[*leading, "in"], ["out", "in"]], [*leading, "out"])
    return _with_bias(call, products, bias)


def convolution(call: Call, values: Any, weight: Any, bias: Any, *settings: Any) -> Entries:
    """Along one axis. The `settings` are the stride, the padding, the dilation and the groups."""
    inputs, weights = arrays_of(call, [values, weight])
    stride, padding, dilation, groups = (np.ravel(known(setting)).item() for setting in settings)
    if groups != 1 or isinstance(padding, str):
        raise Untraceable("it uses a convolution with groups, or with a padding by name")
    plain_axes(inputs, (-2, -1))
    margin = np.full((*inputs.places.shape[:-1], padding), 0.0, object)
    padded = np.concatenate([margin, inputs.objects(), margin], axis=-1)
    reach = np.arange(weights.places.shape[-1]) * dilation
    starts = np.arange(call.numbers.shape[-1]) * stride
    windows = Array.of(inputs.kind, inputs.dtype, padded[..., reach[:, None] + starts], (*inputs.axes, None))
    leading = _leading(inputs.ndim - 2)
    labels: list[list[object]] = [["out", "in", "reach"], [*leading, "in", "reach", "place"]]
    products = contracted(call, [weights, windows], labels, [*leading, "out", "place"])
    return _with_bias(call, products, bias, trailing_axes=1)
