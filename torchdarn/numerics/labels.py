"""Matching the labels of pandas objects, xarray objects and dicts to the names of sensors, variables or inputs.

This is the one place that does so; `observations/timing.py` does the same for times. Labelled objects are known by
their attributes, so that neither library need be imported.
"""

import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdarn.errors import InputError
from torchdarn.numerics import cf
from torchdarn.numerics.inputs import as_array, as_tensor

ABSENT = -1  # the place of a name that the labels lack
_MOST_SHOWN = 6


def is_labelled(value: object) -> bool:
    return hasattr(value, "iloc") or hasattr(value, "coords") or isinstance(value, Mapping)


def is_dict(value: object) -> bool:
    """Whether it is a mapping other than a Dataset."""
    return isinstance(value, Mapping) and not hasattr(value, "coords")


def listed(names: Sequence[object]) -> str:
    """The first few names, for a message."""
    shown = ", ".join(repr(str(name)) for name in names[:_MOST_SHOWN])
    return f"{shown}, ..." if len(names) > _MOST_SHOWN else shown


def _is_its_place(name: object, place: int) -> bool:
    return str(name) in (str(place), f"x{place}", f"#{place}")


def _only_count(labels: Sequence[object]) -> bool:
    return all(_is_its_place(label, place) for place, label in enumerate(labels))


def is_made_up(name: object, place: int) -> bool:
    """Whether pandas or we would give this name to an entry that has none."""
    return _is_its_place(name, place) or re.fullmatch(r"p\d+", str(name)) is not None


def are_made_up(names: Sequence[object]) -> bool:
    return all(is_made_up(name, place) for place, name in enumerate(names))


def _folded(name: str) -> str:
    """A name without what varies in its spelling: case, spaces, marks between words, and the zeros round a number."""
    name = unicodedata.normalize("NFKC", name).casefold().strip()
    if number := re.fullmatch(r"0*(\d+)(?:\.(\d*?)0*)?", name):
        return f"{number[1]}.{number[2] or ''}"
    return re.sub(r"(?<=\w)[\s_-]+(?=\w)", " ", name)


def respelled(labels: Sequence[object], names: Sequence[str]) -> list[str]:
    """The labels as text. One that is another spelling of just one of the names, which they lack, becomes that name.

    >>> respelled([1646500.0, "North ", "k"], ["north", "01646500", "K", "k"])
    ['01646500', 'north', 'k']
    """
    texts = [label.decode(errors="replace") if isinstance(label, bytes) else str(label) for label in labels]
    absent = set(names).difference(texts)
    if not absent or _only_count(texts):
        return texts
    counts = Counter(map(_folded, absent))
    spellings = {_folded(name): name for name in absent if counts[_folded(name)] == 1}
    known = set(names)
    return [text if text in known else spellings.get(_folded(text), text) for text in texts]


def is_a_place(name: object) -> bool:
    """Whether it is the name of a horizontal coordinate, whose numbers name nothing."""
    return cf.role_of_name(str(name)) in cf.HORIZONTAL or name in (cf.X, cf.Y)


def labels_beside(value: Any, dimension: Hashable) -> dict[str, Any]:
    """The coordinates of an xarray object that lie along this dimension alone, by name."""
    return {str(name): coordinate for name, coordinate in value.coords.items() if coordinate.dims == (dimension,)}


@dataclass(frozen=True)
class Labelled:
    """An array, with the labels of each of its axes or None."""

    values: Any  # an array, or a tensor if a dict holds tensors
    axes: list[Any]

    @classmethod
    def of(cls, value: Any, what: str) -> "Labelled":
        if hasattr(value, "data_vars"):
            value = value.to_dataarray("name").transpose(..., "name")
        if hasattr(value, "coords"):
            return cls(as_array(value.values, what), [value.indexes.get(name) for name in value.dims])
        if hasattr(value, "iloc"):
            return cls(as_array(value, what), list(value.axes))
        return cls._of_mapping(value, what)

    @classmethod
    def _of_mapping(cls, value: Mapping[Any, Any], what: str) -> "Labelled":
        entries = list(value.values())
        values: np.ndarray | Tensor
        if any(is_labelled(entry) and getattr(entry, "ndim", 1) > 0 for entry in entries):
            import pandas

            rows = {key: entry.to_series() if hasattr(entry, "coords") else entry for key, entry in value.items()}
            return cls.of(pandas.DataFrame(rows).T, what)
        if any(isinstance(entry, Tensor) for entry in entries):
            values = torch.stack([as_tensor(entry, what, allow_nan=True).double() for entry in entries])
        else:
            values = as_array(entries, what)
        return cls(values, [list(value), *[None] * (values.ndim - 1)])

    def moved(self, source: int, destination: int) -> "Labelled":
        order = list(range(len(self.axes)))
        order.insert(destination % len(order), order.pop(source))
        values = self.values.permute(order) if isinstance(self.values, Tensor) else self.values.transpose(order)
        return Labelled(values, [self.axes[axis] for axis in order])

    def taken(self, places: Sequence[int] | None, axis: int, fill: float = np.nan) -> "Labelled":
        return self if places is None else Labelled(take(self.values, places, axis, fill), self.axes)


def take(values: Any, places: Sequence[int], axis: int, fill: float = np.nan) -> Any:
    """The entries of an array or a tensor at these places along an axis, with `fill` where a place is `ABSENT`."""
    before = (slice(None),) * (axis % values.ndim)
    taken = values[(*before, list(places))]
    if absent := [at for at, place in enumerate(places) if place == ABSENT]:
        taken[(*before, absent)] = fill
    return taken


def _are_numbers_or_dates(labels: Sequence[object]) -> bool:
    return all(isinstance(label, Real) or hasattr(label, "strftime") for label in labels)


def _is_named_after(label: str, name: str) -> bool:
    """As `north_variance` is after `north`."""
    return re.search(rf"(?<![^\W_]){re.escape(name)}(?![^\W_])", label, re.IGNORECASE) is not None


def _words(name: str) -> tuple[str, ...]:
    return tuple(re.findall(r"[^\W_]+", name.casefold()))


def _mention(labels: Sequence[str], names: Sequence[str]) -> bool:
    """Whether the words of some name occur in some label."""
    wanted = set(map(_words, names))
    for words in map(_words, labels):
        if any(words[start:end] in wanted for start, end in combinations(range(len(words) + 1), 2)):
            return True
    return False


@dataclass(frozen=True)
class Names:
    """The names of a run's sensors, variables or inputs, in the run's order."""

    kind: str  # what a message calls them, such as "sensors"
    names: Sequence[str]
    former: Sequence[str] = ()  # those that the same entries had before the user renamed them

    @classmethod
    def unnamed(cls, kind: str, count: int) -> "Names":
        return cls(kind, [f"#{place}" for place in range(count)])

    def _is_in_order(self, labels: Sequence[str]) -> bool:
        """Whether no label speaks against taking the entries in the order in which they come."""
        if are_made_up(labels) or (are_made_up(self.names) and set(labels).isdisjoint(self.names)):
            return True
        if len(labels) != len(self.names):
            return False
        names = set(self.names)
        for place, (label, name) in enumerate(zip(labels, self.names, strict=True)):
            is_unnamed = is_made_up(name, place) and label not in names
            if not (is_unnamed or _is_named_after(label, name)):
                return False
        return True

    def _texts(self, labels: Any) -> list[str]:
        return respelled(labels, [*self.names, *self.former])

    def _are_unrelated(self, labels: Sequence[str]) -> bool:
        """Whether there is a label for each name, and none has anything to do with any name."""
        if len(labels) != len(self.names):
            return False
        return not _mention(labels, self.names) and not _mention(self.names, labels)

    def warn_of_position(self, labels: Sequence[object], what: str) -> None:
        """Say that labels which name nothing were passed over, if there are names to match."""
        if len(labels) == len(self.names) and not _only_count(labels) and not are_made_up(self.names):
            warnings.warn(
                f"{what} is labelled {listed(list(labels))}, and the {self.kind} are {listed(self.names)}, so it is "
                "taken by position. Label it with those names, or pass a plain array in their order",
                stacklevel=1,
            )

    def places_in(self, labels: Any, what: str, partly: bool = False, strictly: bool = False) -> list[int] | None:
        """The place of each name among the `labels`, or None if the entries count as they come.

        Labels beyond the names are left out, as long as no name is absent. With `partly`, names may be absent as long
        as every label is known. With `strictly`, as for the keys of a dict, the order of the labels means nothing.
        """
        if labels is None:
            return None
        texts = self._texts(labels)
        if texts == list(self.names):
            return None
        if not strictly and _are_numbers_or_dates(labels) and {*self.names, *self.former}.isdisjoint(texts):
            if len(texts) > 1:
                self.warn_of_position(texts, what)
            return None
        if not strictly and are_made_up(texts) and are_made_up(self.names) and not set(texts) >= set(self.names):
            return None
        found = {text: place for place, text in enumerate(texts)}
        absent = [name for name in self.names if name not in found]
        unknown = sorted(found.keys() - set(self.names), key=found.__getitem__)
        if absent and self.former and found.keys() >= set(self.former):
            return Names(self.kind, self.former).places_in(labels, what, partly, strictly)
        if not absent or (partly and not unknown):
            counts = Counter(texts)
            if twice := [name for name in self.names if counts[name] > 1]:
                raise InputError(f"{what} has {listed(twice)} more than once; keep one entry for each name")
            return [found.get(name, ABSENT) for name in self.names]
        if not strictly and self._is_in_order(texts):
            return None
        if not strictly and self._are_unrelated(texts):
            self.warn_of_position(texts, what)
            return None
        if self.names and all(name.startswith("#") for name in self.names):
            raise InputError(f"{what} is given by name, and the {self.kind} have none; name them, or pass an array")
        faults = []
        if absent and not partly:
            faults.append(f"lacks {listed(absent)}")
        if unknown:
            faults.append(f"has the unknown {listed(unknown)}")
        raise InputError(
            f"{what} {' and '.join(faults)}; the {self.kind} are {listed(self.names)}. "
            "Label it with those names, or pass a plain array in their order"
        )

    def count_among(self, labels: Any) -> int:
        """How many of the labels are among the names. Those that only count the entries are not."""
        if labels is None or _only_count(labels):
            return 0
        return len(set(self._texts(labels)) & {*self.names, *self.former})

    def best_labels(self, candidates: Mapping[str, Any], what: str) -> str | None:
        """Which of several arrays of labels for one axis has the most names; None if none has any.

        Numbers may equal a name by chance, so they count only if they differ and have most of the names.
        """
        arrays = {key: np.asarray(labels).tolist() for key, labels in candidates.items()}
        counts = {}
        for key, labels in arrays.items():
            count = self.count_among(labels)
            if _are_numbers_or_dates(labels):
                is_chance = are_made_up(self.names) or 2 * count <= len(self.names) or len(set(labels)) < len(labels)
                count = 0 if is_chance else count
            counts[key] = count
        best = [key for key, count in counts.items() if count == max(counts.values()) > 0]
        if len({tuple(self.places_in(arrays[key], what) or ()) for key in best}) > 1:
            raise InputError(f"{what} has the {self.kind}' names in {listed(best)}, in different orders; keep one")
        return best[0] if best else None

    def indexed(self, value: Any, what: str) -> Any:
        """A pandas or xarray object whose axes are labelled by the level or coordinate that has the names, if any."""
        for axis, index in enumerate(value.axes if hasattr(value, "iloc") else ()):
            if index.nlevels > 1 and not self.count_among(index):
                levels = {f"level {place}": index.get_level_values(place) for place in range(index.nlevels)}
                if (best := self.best_labels(levels, what)) is not None:
                    value = value.set_axis(levels[best], axis=axis)
        for dimension in value.dims if hasattr(value, "coords") else ():
            if not self.count_among(value.indexes.get(dimension)):
                coordinates = labels_beside(value, dimension)
                coordinates = {name: one for name, one in coordinates.items() if not is_a_place(name)}
                if (best := self.best_labels(coordinates, what)) is not None:
                    value = value.reset_index(dimension) if dimension in value.indexes else value
                    value = value.assign_coords({dimension: coordinates[best].values})
        return value

    def placed_on(self, labelled: Labelled, axis: int) -> Labelled:
        """The array with the names' axis at `axis`, if its labels show that another axis is theirs."""
        counts = [self.count_among(labels) for labels in labelled.axes]
        return labelled if counts[axis] == max(counts) else labelled.moved(int(np.argmax(counts)), axis)

    def vector(self, value: Any, what: str, fill: float | None = None) -> Any:
        """A labelled `[..., name]` as an array in the names' order. With a `fill`, it need not have every name.

        Whatever has no labels is returned as it is.
        """
        if not is_labelled(value):
            return value
        labelled = Labelled.of(self.indexed(value, what), what)
        if not labelled.axes:
            return labelled.values
        labelled = self.placed_on(labelled, -1)
        if len(labelled.axes) > 1 and labelled.values.shape[-1] == 1:  # one number for all names
            return labelled.values
        places = self.places_in(labelled.axes[-1], what, fill is not None, is_dict(value))
        return labelled.taken(places, -1, np.nan if fill is None else fill).values

    def covariance(self, value: Any, what: str) -> Any:
        """Labelled variances, or matrices `[..., name, name]`, as an array in the names' order."""
        if not is_labelled(value):
            return value
        labelled = Labelled.of(self.indexed(value, what), what)
        if len(labelled.axes) < 2 or (len(labelled.axes) > 2 and labelled.values.shape[-2] == 1):
            return self.vector(value, what)
        return self.matrices(labelled, what).values

    def matrices(self, labelled: Labelled, what: str) -> Labelled:
        """`[..., name, name]` in the names' order. The labels of one side serve both, if the other has none."""
        rows, columns = labelled.axes[-2:]
        if labelled.values.shape[-2] == labelled.values.shape[-1]:
            if rows is None or are_made_up(rows):
                rows = rows if columns is None or are_made_up(columns) else columns
            if columns is None or are_made_up(columns):
                columns = columns if rows is None or are_made_up(rows) else rows
        labelled = labelled.taken(self.places_in(rows, what), -2)
        return labelled.taken(self.places_in(columns, what), -1)


def chosen_columns(columns: Sequence[str], chosen: Sequence[str], argument: str, holder: str) -> list[int] | None:
    """The places of the columns that an argument such as `sensors=` names, or None if it gives them new names."""
    if list(chosen) == list(columns):
        return None
    if set(chosen) <= set(columns):
        return Names(argument, chosen).places_in(columns, holder, strictly=True)
    check_unmoved(columns, chosen, argument, holder)
    return None


def moved_names(before: Sequence[str], after: Sequence[str]) -> list[str]:
    """The names that both lists have, but not at the same place."""
    known = set(before)
    return [name for place, name in enumerate(after) if name in known and before[place : place + 1] != [name]]


def check_unmoved(columns: Sequence[str], chosen: Sequence[str], argument: str, holder: str) -> None:
    """Refuse new names for the columns if one of them is the present name of another column."""
    moved = moved_names(list(columns), chosen)
    if moved and not are_made_up(columns):
        unknown = [name for name in chosen if name not in columns]
        raise InputError(
            f"{argument} has {listed(moved)} at another place than {holder} has, and {holder} lacks "
            f"{listed(unknown)}. Name only columns that it has, or rename them all in their own order"
        )
