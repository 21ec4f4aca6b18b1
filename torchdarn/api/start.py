"""What a run starts from: an array of members, an xarray ensemble of fields, or an earlier run."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchdarn.api.going_on import read_ending
from torchdarn.api.result import Result, ending_of
from torchdarn.engine.ending import Ending
from torchdarn.errors import InputError
from torchdarn.numerics import labels
from torchdarn.numerics.fields import MEMBERS, Fields, has_members, read_fields
from torchdarn.numerics.inputs import Array
from torchdarn.observations import frames
from torchdarn.run_folder.grid_file import read_grid


class Start(NamedTuple):
    members: Array
    names: list[str] | None  # of the variables, with or without the parameters
    fields: Fields | None = None
    earlier: Ending | None = None
    member_labels: list[str] | None = None


def _read_folder(folder: Path) -> tuple[Ending, Fields | None]:
    return read_ending(folder), read_grid(folder.expanduser())


def as_names(names: Any) -> list[str]:
    """The names in an argument such as `parameters`, which has none if it is a count."""
    if isinstance(names, str):
        return [names]
    return [str(name) for name in names] if np.iterable(names) else []


def order_of_columns(columns: list[str], variables: Sequence[str] | None, parameters: object) -> list[int]:
    """The places of an ensemble's columns, in the order of the `variables` and with the `parameters` last."""
    last = as_names(parameters)
    order = list(range(len(columns)))
    if last and set(last) <= set(columns) and len(set(columns)) == len(columns):
        order = [place for place in order if columns[place] not in last] + [columns.index(name) for name in last]
    wanted = as_names(variables)
    if len(wanted) > len(columns) or len(set(wanted)) < len(wanted):  # the run refuses them
        return order
    places = labels.chosen_columns([columns[place] for place in order], wanted, "variables", "the ensemble")
    if not wanted or places is None:
        return order
    chosen = set(places)
    return [order[place] for place in places] + [column for at, column in enumerate(order) if at not in chosen]


def _member_labels(ensemble: Any) -> list[str] | None:
    index = ensemble.index if hasattr(ensemble, "iloc") else None
    if hasattr(ensemble, "coords"):
        index = next((found for name, found in ensemble.indexes.items() if str(name).lower() in MEMBERS), None)
    return None if index is None else [str(label) for label in index]


def _renamed(names: list[str] | None, variables: Sequence[str] | None) -> list[str] | None:
    """The `variables` in place of the first names."""
    given = as_names(variables)
    return names if variables is None else given + (names or [])[len(given) :]


def _read_members(ensemble: Any, parameters: object) -> tuple[Any, Fields | None]:
    return read_fields(ensemble, "ensemble", parameters) if has_members(ensemble) else (ensemble, None)


def _with_columns(members: Any, order: list[int]) -> Any:
    return members.iloc[:, order] if hasattr(members, "iloc") else members[..., order]


def read_start(ensemble: Any, parameters: object, variables: Sequence[str] | None = None) -> Start:
    if isinstance(ensemble, Result | str | os.PathLike):
        earlier, fields = ending_of(ensemble) if isinstance(ensemble, Result) else _read_folder(Path(ensemble))
        if labels.moved_names(earlier.variables, as_names(variables)):
            raise InputError(
                f"variables has another order than the Result's, {labels.listed(earlier.variables)}; leave it out"
            )
        names = _renamed(earlier.variables, variables)
        return Start(earlier.first_ensemble, names, fields, earlier, earlier.forcing.labels.members)
    if labels.is_dict(ensemble):
        ensemble = frames.from_mapping(ensemble, "ensemble")
    members, fields = _read_members(ensemble, parameters)
    names = frames.column_names(members) if fields is None or fields.is_list else None
    if names is not None and (order := order_of_columns(names, variables, parameters)) != sorted(order):
        members, fields = _read_members(_with_columns(members, order), parameters)
        names = [names[place] for place in order]
    if fields is not None:
        names = fields.variable_names()
    return Start(members, _renamed(names, variables), fields, None, _member_labels(ensemble))
