"""The series that a model gets as its argument `inputs`."""

import os
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdarn.errors import InputError
from torchdarn.numerics import labels, memory_limit
from torchdarn.numerics.clock import refuse_lacking_input
from torchdarn.numerics.inputs import Array, as_array, as_tensor
from torchdarn.observations import row_dates
from torchdarn.observations.given_inputs import GivenInputs, read_inputs
from torchdarn.observations.moments import Moments
from torchdarn.observations.rows import StepsOfRecord, names_its_times
from torchdarn.observations.timing import Timing

NO_RECORD = StepsOfRecord(0, [], None, Timing())


@dataclass(frozen=True)
class InputLabels:
    """What is known of a run's inputs beside their numbers."""

    names: list[str] | None = None
    members: list[str] | None = None  # the labels of the ensemble's members, which inputs for each are matched to
    lacking: str | None = None  # the time after their last row, if the rows came with times


@dataclass(frozen=True)
class Forcing:
    rows: Tensor | None = None  # from step 0 on: [step, input], or [step, batch, member, input] if they differ
    labels: InputLabels = field(default_factory=InputLabels)


def _by_step(given: GivenInputs, name: str, may_differ: bool, allow_nan: bool) -> Tensor:
    """The values with the rows first: [row, input], or [row, batch, member, input]."""
    rows = as_tensor(given.values, name, allow_nan=allow_nan)
    if not 1 <= rows.ndim <= (4 if may_differ else 2) or rows.numel() == 0:
        others = ", [batch, step, input] or [batch, step, member, input]" if may_differ else ""
        raise InputError(f"{name} must have shape [step, input]{others}, got {list(rows.shape)}")
    if rows.ndim <= 2:
        return rows.reshape(len(rows), -1)
    return (rows if rows.ndim == 4 else rows[:, :, None]).transpose(0, 1)


def _in_known_order(rows: Tensor, given: GivenInputs, name: str, known: InputLabels) -> tuple[Tensor, list[str] | None]:
    """The rows with their members in the ensemble's order, and their columns in that of the run before."""
    members = None if given.members is None else [str(label) for label in given.members]
    if members is not None and known.members is not None and sorted(members) == sorted(set(known.members)):
        rows = labels.take(rows, [members.index(label) for label in known.members], -2)
    if given.names is None or (labels.are_made_up(given.names) and set(given.names) != set(known.names or ())):
        return rows, known.names if len(known.names or ()) == rows.shape[-1] else given.names
    if known.names is None:
        return rows, given.names
    if len(known.names) == len(given.names) == 1 and known.names != given.names:
        warnings.warn(f"{name} is {given.names[0]!r}, and takes the place of {known.names[0]!r}", stacklevel=1)
        return rows, given.names
    places = labels.Names("inputs of the run that it goes on from", known.names).places_in(given.names, name)
    if places is None:
        return rows, given.names
    places += [place for place in range(len(given.names)) if place not in places]
    return labels.take(rows, places, -1), [given.names[place] for place in places]


def _steps_of_undated_rows(rows: Tensor, name: str, record: StepsOfRecord, past: Tensor | None) -> np.ndarray:
    """They count from step 0, or from the step that the run goes on from if they are just as many as it takes."""
    first = record.first
    from_step_0 = np.arange(len(rows))
    if first == 0:
        return from_step_0
    repeats_past = None  # unknown
    if past is not None and past.shape[1:] == rows.shape[1:] and min(len(past), len(rows)) >= first:
        repeats_past = torch.equal(rows[:first].detach(), past[:first].to(rows))
    could_be_new = len(rows) - (record.last - first) in (0, 1)
    ways_on = (
        f"Give them dates, or all rows from step 0 on, or just the {record.last - first} rows from step {first} on "
        "(and one more if the operator takes them)"
    )
    if len(rows) >= record.last:
        if repeats_past is False and could_be_new:
            raise InputError(f"the {len(rows)} rows of {name} may start at step 0 or at step {first}. {ways_on}")
        if repeats_past is False:
            warnings.warn(
                f"{name} are counted from step 0, but their first rows are not those of the run before. {ways_on}",
                stacklevel=1,
            )
        return from_step_0
    if not could_be_new:
        raise InputError(f"{name} has {len(rows)} rows, and the run goes from step {first} to {record.last}. {ways_on}")
    if repeats_past and (rows != rows[:1]).any():
        raise InputError(f"{name} repeat the rows of the run before, and end before step {record.last}. {ways_on}")
    return from_step_0 + first


def _with_past(rows: Tensor, steps: np.ndarray, past: Tensor | None) -> tuple[Tensor, np.ndarray]:
    """With the rows of the run before, at the steps that these lack. A smoothing filter runs those steps again."""
    if past is None or past.shape[-1] != rows.shape[-1]:
        return rows, steps
    lacking = np.setdiff1d(np.arange(len(past)), steps)
    if len(lacking) == 0:
        return rows, steps
    past = past[lacking].to(rows)
    if past.ndim != rows.ndim:
        past = past[:, None, None] if past.ndim == 2 else past
        rows = rows[:, None, None] if rows.ndim == 2 else rows
    try:
        shape = torch.broadcast_shapes(past.shape[1:], rows.shape[1:])
    except RuntimeError:  # they are for another number of members, which the run refuses
        return rows, steps
    return torch.cat([past.expand(-1, *shape), rows.expand(-1, *shape)]), np.append(lacking, steps)


def _from_step_0(rows: Tensor, steps: np.ndarray, first: int) -> Tensor:
    """A row for every step, up to the first one from `first` on that has none."""
    later = np.sort(steps[steps >= first])
    end = first + int((later == first + np.arange(len(later))).sum())
    if np.array_equal(steps, np.arange(end)):
        return rows
    memory_limit.require(end * rows[0].numel(), rows, "Start afresh from result.ensemble")
    # Where the past is not known, as in a folder of an earlier release, the earliest row stands in for it.
    places = np.full(end, steps.argmin())
    places[steps[steps < end]] = np.flatnonzero(steps < end)
    return rows[torch.from_numpy(places)]


def _times_in_columns(columns: row_dates.Labels, record: StepsOfRecord) -> row_dates.FoundDates | None:
    """The dates that the columns have; or their years, if the record's steps are years."""
    if (found := record.dates_in(columns)) is not None:
        return found
    for name, column in columns.items() if record.counts_years else ():
        if row_dates.are_years(column) and (np.diff(column) == 1).all():
            return row_dates.FoundDates(Moments(np.asarray(column, np.float64)), [name])
    return None


def _dated_by_columns(given: GivenInputs, name: str, record: StepsOfRecord, before: Forcing) -> GivenInputs:
    """Inputs with the dates of their columns as the index, if the record has dates and their own index has none."""
    times = Moments.of_index(given.index)
    is_by_number = times is None or (times.kind == "numbers" and not names_its_times(given.index))
    if not is_by_number or not (record.is_dated or record.counts_years):
        return given
    columns = {}
    names = given.names or []
    if (names or given.is_bare_file) and np.ndim(given.values) > 1:
        values = as_array(given.values, name)
        names = names or [f"#{place}" for place in range(values.shape[-1])]
        table = values if values.ndim == 2 else values[0] if values.ndim == 3 else values[0, :, 0]
        columns = {column: table[:, place] for place, column in enumerate(names)}
    found = _times_in_columns(columns, record)
    if found is None:
        beside = {
            key: np.asarray(one) for key, one in given.coordinates.items() if not np.array_equal(one, given.index)
        }
        if doubtful := row_dates.looking_dated({**columns, **beside}):
            warnings.warn(
                f"{name} seems to have times in {labels.listed(doubtful)}, which could not be read as dates, so its "
                "rows are taken in their order. Give it an index of dates, or pass a plain array",
                stacklevel=1,
            )
        return given
    known = before.labels
    sources = labels.listed(found.sources)
    kept = [place for place, column in enumerate(names) if column not in found.sources]
    if known.names is not None and given.names is not None:
        stay = set(found.sources) <= set(known.names)
    elif before.rows is not None:
        stay = before.rows.shape[-1] == len(names)
    else:  # a model that was written for rows in the steps' order counts on the places of its columns
        steps, rows = record.steps_of_rows(found.dates, name) or ((), ())
        stay = len(steps) > 0 and np.array_equal(steps, rows)
    if stay or not kept:
        warnings.warn(
            f"{name} has its dates in {sources}, and the model gets that among its inputs: "
            f"{labels.listed(names)}. If it should not, make the dates the index, or a file's column 'date'",
            stacklevel=1,
        )
        return replace(given, index=found.dates)
    names = [names[place] for place in kept]
    warnings.warn(f"{name} has its dates in {sources}, so the model gets only {labels.listed(names)}", stacklevel=1)
    return replace(given, values=values[..., kept], index=found.dates, names=given.names and names)


def check_inputs(
    value: Array | Mapping[str, Any] | str | os.PathLike[str],
    name: str,
    record: StepsOfRecord = NO_RECORD,
    may_differ: bool = False,
    before: Forcing | None = None,
) -> Forcing:
    """The inputs with a row for each step from 0 on. `before` has those of the run that this one goes on from."""
    before = before or Forcing()
    given = read_inputs(value, name, record.timing.step_length)
    given = replace(given, index=record.dated_index(given.index, given.coordinates))
    given = _dated_by_columns(given, name, record, before)
    found = record.steps_of_rows(given.index, name)
    rows = _by_step(given, name, may_differ, allow_nan=found is not None)
    rows, names = _in_known_order(rows, given, name, before.labels)
    if found is None:
        _check_times_are_needless(given, name, record, len(rows))
        steps = _steps_of_undated_rows(rows, name, record, before.rows)
    else:
        steps, places = found
        is_whole = ~rows.isnan().flatten(1).any(1).cpu().numpy()[places]
        steps = steps[is_whole]
        rows = rows[torch.from_numpy(places[is_whole])]
    if (steps >= record.first).any():
        rows = _from_step_0(*_with_past(rows, steps, before.rows), record.first)
    else:
        rows = rows[:0]
    if len(rows) <= record.first:
        raise refuse_lacking_input(name, record.describe(record.first))
    lacking = None if found is None else record.describe(len(rows))
    return Forcing(rows, InputLabels(names, before.labels.members, lacking))


def _check_times_are_needless(given: GivenInputs, name: str, record: StepsOfRecord, count: int) -> None:
    """Refuse times that cannot be matched to the record's, where the order of the rows cannot stand in for them."""
    times = Moments.of_index(given.index)
    if times is None or (times.kind == "numbers" and np.array_equal(times.values, np.arange(count))):
        return
    if given.needs_times or (times.kind != "numbers" and record.first > 0 and count < record.last):
        raise InputError(
            f"{name} has {times.kind} as its times, and the observations have none to match them to. Give the "
            "observations such times and a step_length, or give one row for each step from 0 on, without times"
        )
