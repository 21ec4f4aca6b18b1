"""Which row of a labelled array belongs to each step, or to each time of a record."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchdarn.errors import InputError
from torchdarn.files import names
from torchdarn.files.times.durations import StepLength
from torchdarn.files.times.local_days import DAY
from torchdarn.numerics.labels import ABSENT, Names, labels_beside
from torchdarn.observations import frames, row_dates
from torchdarn.observations.moments import Moments, holds_dates
from torchdarn.observations.timing import Timing

_TIME_DIMENSIONS = ("time", "step", "year")


def _counts_from_0(index: Any) -> bool:
    is_whole = getattr(getattr(index, "dtype", None), "kind", None) in ("i", "u")
    return is_whole and np.array_equal(index, np.arange(len(index)))


def names_its_times(index: Any) -> bool:
    """Whether an index of numbers is named as a time, and does more than count the rows."""
    is_time = names.role(str(getattr(index, "name", ""))) in (*names.STEP, "time", "year", "model time")
    return is_time and not _counts_from_0(index)


def counts_rows(index: Any) -> bool:
    """Whether it is the index 0, 1, 2, ... that pandas gives to rows without labels."""
    is_time = names.role(str(getattr(index, "name", ""))) in ("time", "year", "model time")
    return _counts_from_0(index) and not is_time


def _warn_of_unmatched_rows(index: Any, what: str, outcome: str = "taken in their order") -> None:
    if index is None or len(index) == 0 or _counts_from_0(index):
        return
    example = index.describe() if isinstance(index, Moments) else str(next(iter(index)))
    warnings.warn(
        f"the rows of {what} have labels such as {example!r}, which cannot be matched to the observations' times, so "
        f"they are {outcome}. Give both such times (pandas.to_datetime makes dates), or pass a plain array",
        stacklevel=1,
    )


def _are_dates(times: Moments | None) -> bool:
    return times is not None and times.are_dates


def _dates_among(index: Any, coordinates: Mapping[str, Any], readings: Moments | None) -> Moments | None:
    """The dates that the levels of an index or the coordinates beside it have, if it is no index of dates itself."""
    if _are_dates(Moments.of_index(index)):
        return None
    found = row_dates.find_dates({**row_dates.levels_of(index), **coordinates}, readings)
    return None if found is None else found.dates


def _find(labels: np.ndarray, wanted: np.ndarray, tolerance: np.ndarray | float = 0) -> np.ndarray:
    """The row of each wanted number among the labels, or `ABSENT`. Equal numbers are paired in their order."""
    order = np.argsort(labels, kind="stable")
    first = np.searchsorted(labels[order], wanted - tolerance, side="left")
    count = np.searchsorted(labels[order], wanted + tolerance, side="right") - first
    by_size = np.argsort(wanted, kind="stable")
    repeats = np.empty(len(wanted), np.int64)
    repeats[by_size] = np.arange(len(wanted)) - np.searchsorted(wanted[by_size], wanted[by_size])
    rows = order[(first + np.minimum(repeats, count - 1)).clip(0, len(order) - 1)]
    return np.where(count > 0, rows, ABSENT)


def _on_one_scale(times: Moments, record: Moments, what: str) -> tuple[np.ndarray, np.ndarray] | None:
    """Both as plain numbers that can be compared; None if they are times of different kinds."""
    if times.are_dates and record.are_dates:
        times = times.in_calendar(record.calendar)
    elif times.kind != record.kind:
        return None
    if (times.offsets is None) != (record.offsets is None) and not np.array_equal(times.values, times.local):
        times = _without_zone(times, record, what)
    elif (times.offsets is None) != (record.offsets is None) and not np.array_equal(record.values, record.local):
        record = _without_zone(record, times, what)
    return times.since(record), record.since(record)


def _without_zone(zoned: Moments, other: Moments, what: str) -> Moments:
    """The zoned dates in UTC or in local time, whichever starts together with the `other`, which has no zone."""
    for values in zoned.values, zoned.local:
        if values.min() == other.values.min():
            return Moments(values)
    raise InputError(
        f"of {what} and the observations only one has a zone, so the other may be in UTC or in local time. "
        "Give both a zone, with tz_localize"
    )


def _rows_by_text(index: Any, record_labels: Any, what: str) -> list[int] | None:
    """For labels that are no times of one kind. They can still be matched if both sides have the same."""
    if index is None or record_labels is None:
        return None
    if not isinstance(index, Moments) and not isinstance(record_labels, Moments):
        given = [str(label) for label in index]
        wanted = [str(label) for label in record_labels]
        if given == wanted:
            return None
        if set(given) >= set(wanted) and len(set(wanted)) == len(wanted):
            return Names("rows", wanted).places_in(given, what, strictly=True)
    _warn_of_unmatched_rows(index, what)
    return None


def rows_at_times(
    index: Any, record_labels: Any, what: str, coordinates: Mapping[str, Any] | None = None
) -> list[int] | None:
    """The row with each of the record's times, or None if the rows count as they come.

    The `coordinates` are further labels of the rows, among which the dates may be.
    """
    record = Moments.of_index(record_labels)
    times = _dates_among(index, coordinates or {}, record) if _are_dates(record) else None
    times = times or Moments.of_index(index)
    if times is None or record is None or (scales := _on_one_scale(times, record, what)) is None:
        return _rows_by_text(index, record_labels, what)
    labels, wanted = scales
    if np.array_equal(labels, wanted):
        return None
    rows = _find(labels, wanted, 1e-12 * np.abs(record.values) if record.kind == "numbers" else 0)
    are_row_numbers = (counts_rows(index) and (rows == ABSENT).any()) or (rows == ABSENT).all()
    if record.kind == "numbers" and len(labels) == len(wanted) and are_row_numbers:
        _warn_of_unmatched_rows(index, what)
        return None
    for row in np.flatnonzero(rows == ABSENT)[:1]:
        raise InputError(f"{what} has no row for {record.describe(row)}; add it, or pass a plain array in order")
    if (count := np.isin(labels, wanted).sum()) > len(wanted) or len(set(rows)) < count:
        values, counts = np.unique(labels[np.isin(labels, wanted)], return_counts=True)
        twice = np.flatnonzero(wanted == values[counts.argmax()])[0]
        raise InputError(f"{what} has more than one row for {record.describe(twice)}; keep one")
    return rows.tolist()


@dataclass(frozen=True)
class StepsOfRecord:
    """The steps that a run takes from `first` on, and what its record says of their times."""

    first: int  # the step that the run starts from
    steps: list[int]  # of the readings
    times: Moments | None  # of the readings
    timing: Timing

    @property
    def last(self) -> int:
        return self.steps[-1] if self.steps else self.first

    @property
    def is_dated(self) -> bool:
        return _are_dates(self.times) or _are_dates(self.timing.origin)

    @property
    def counts_years(self) -> bool:
        origin = self.timing.origin
        if origin is not None and origin.kind == "numbers":
            return self.timing.length == StepLength(1, "number") and row_dates.are_years(origin.values)
        return self.timing.length == StepLength(12, "months")

    def dates_in(self, labels: row_dates.Labels) -> row_dates.FoundDates | None:
        """The dates among some labels of rows. One that names only a day or a month stands for the step in it."""
        found = row_dates.find_dates(labels, self.times if _are_dates(self.times) else None) if self.is_dated else None
        origin = self.timing.origin
        length = self.timing.length
        if found is None or origin is None or length is None or self.timing.model_times is not None:
            return found
        if length.unit == "months" or length.size % DAY == 0:
            return found._replace(dates=row_dates.at_phase_of(found.dates, origin, length.unit == "months"))
        return found

    def dated_index(self, index: Any, coordinates: Mapping[str, Any]) -> Any:
        """The dates that the levels of an index or the coordinates beside it have; or else the index."""
        if _are_dates(Moments.of_index(index)):
            return index
        found = self.dates_in({**row_dates.levels_of(index), **coordinates})
        return index if found is None else found.dates

    def describe(self, step: int) -> str:
        if self.timing.origin is not None:
            return f"{self.timing.time_of(step)} (step {step})"
        if self.times is not None and step in self.steps:
            return f"{self.times.describe(self.steps.index(step))} (step {step})"
        return f"step {step}"

    def steps_of_rows(self, index: Any, what: str) -> tuple[np.ndarray, np.ndarray] | None:
        """Some steps, and the row that the index has for each; or None if it does not say when its rows are."""
        found = self._steps_of_rows(index, what)
        if found is None and (self.is_dated or self.timing.origin is not None):
            _warn_of_unmatched_rows(index, what)
        return found

    def _steps_of_rows(self, index: Any, what: str) -> tuple[np.ndarray, np.ndarray] | None:
        times = Moments.of_index(index)
        if times is None or counts_rows(index):
            return None
        if _counts_from_0(index) and self.timing.length != StepLength(1, "number"):  # though it is named as a time
            return None
        role = names.role(str(getattr(index, "name", "")))
        if times.kind == "numbers" and role in names.STEP:
            return self._distinct(times.values, times, what)
        if self.timing.model_times is not None:
            return self._rows_of_irregular_steps(times, what)
        positions = self.timing.positions(times, what, self.first)
        if positions is not None:
            steps = self.timing.nearest_steps(positions)
            self._warn_of_the_day_before(times, positions > steps + 1e-9, what)
            return self._distinct(steps, times, what)
        if times.kind == "numbers":
            return self._rows_by_number(index, times, what)
        if self._is_by_year(times):
            return self._steps_of_rows(Moments(times.months_and_days()[0] // 12), what)
        return None if self.times is None else self._rows_beside_readings(times, what)

    def _warn_of_the_day_before(self, times: Moments, follow_their_steps: np.ndarray, what: str) -> None:
        """The step nearest to a plain date is on the evening before it, if the readings are taken after noon."""
        if times.kind != "dates" or self.timing.length != StepLength(DAY, "microseconds"):
            return
        are_at_midnight = (times.local == times.local.astype("datetime64[D]")).all()
        if are_at_midnight and follow_their_steps.any():
            warnings.warn(
                f"the rows of {what} have no time of day, and the steps are after noon, so each row goes to the step "
                "of the day before, which is nearest. If it is for its own day's step, give it that time of day",
                stacklevel=1,
            )

    def _is_by_year(self, dates: Moments) -> bool:
        """Whether the record's numbers can only be years, since they start at one and these dates are years apart."""
        origin = self.timing.origin
        if origin is None or origin.kind != "numbers" or not dates.are_dates or len(dates) < 2:
            return False
        months_apart = np.diff(np.sort(dates.months_and_days()[0]))
        are_years_apart = (months_apart > 0).all() and (months_apart % 12 == 0).all()
        return bool(are_years_apart and origin.values[0] > 1 and origin.values[0] % 1 == 0)

    def _distinct(self, steps: np.ndarray, times: Moments, what: str) -> tuple[np.ndarray, np.ndarray]:
        rows = np.flatnonzero((steps >= 0) & (steps < 2**53) & (steps % 1 == 0))
        found, counts = np.unique(steps[rows].astype(np.int64), return_counts=True)
        for step in found[(counts > 1) & (found >= self.first) & (found <= self.last)][:1].tolist():
            one, other = np.flatnonzero(steps == step)[:2]
            raise InputError(
                f"{what} has rows at {times.describe(one)} and at {times.describe(other)}, which both belong to "
                f"{self.describe(step)}; keep or resample to one row for each step"
            )
        rows = rows[np.isin(steps[rows], found[counts == 1])]
        return steps[rows].astype(np.int64), rows

    def _rows_by_number(self, index: Any, times: Moments, what: str) -> tuple[np.ndarray, np.ndarray] | None:
        """Numbers beside a record that has no such times are its years, its steps, or the rows of some table."""
        origin = self.timing.origin
        length = self.timing.length
        if origin is not None and length is not None and length.unit == "months" and length.size % 12 == 0:
            first_year = origin.months_and_days()[0][0] // 12
            if times.values.min() > 1:
                return self._distinct((times.values - first_year) * 12 / length.size, times, what)
        steps = times.values
        could_start_at_step_0 = len(steps) >= self.last and steps.min() > 0
        if could_start_at_step_0 or (steps % 1 != 0).any():
            return None
        if self.first == 0 and not np.isin(np.arange(min(self.last, len(steps))), steps).all() and steps[0] != 0:
            return None
        if self.is_dated:
            _warn_of_unmatched_rows(index, what, "taken to be those of the steps with these numbers")
        return self._distinct(steps, times, what)

    def _rows_of_irregular_steps(self, times: Moments, what: str) -> tuple[np.ndarray, np.ndarray] | None:
        model_times = self.timing.model_times
        assert model_times is not None
        positions = self.timing.positions(times, what, model_times[self.first])
        if positions is None:
            return None
        wanted = np.append(model_times, model_times[-1] + np.arange(1, len(times) + 1))  # with those of a forecast
        rows = _find(positions, wanted, 1e-12 * np.abs(wanted))
        steps = np.flatnonzero(rows != ABSENT)
        return steps, rows[steps]

    def _rows_beside_readings(self, times: Moments, what: str) -> tuple[np.ndarray, np.ndarray] | None:
        """For a record with dates but no `step_length`: one row after another, so that each reading meets its own."""
        assert self.times is not None
        if (scales := _on_one_scale(times, self.times, what)) is None:
            return None
        labels, readings = scales
        order = np.argsort(labels, kind="stable")[: np.isfinite(labels).sum()]
        labels = labels[order]
        spacings = np.diff(labels) if len(labels) > 1 else np.diff(readings) / np.diff(self.steps)
        spacing = spacings[-1] if len(spacings) else 0.0
        labels = np.append(labels, labels[-1:] + spacing)  # the model needs no row at the last reading
        steps = np.arange(len(labels)) + self.steps[0] - np.abs(labels - readings[0]).argmin()
        for reading, step in enumerate(self.steps):
            row = step - steps[0]
            if row < len(labels) and not abs(labels[row] - readings[reading]) <= spacing / 2:
                raise InputError(
                    f"the rows of {what} do not meet the reading of {self.describe(step)}. It needs one row for each "
                    "step; give the observations a step_length to have them matched by date"
                )
        known = steps[:-1] >= 0
        return steps[:-1][known], order[known]


def _rows_of_truth(index: Any, record: StepsOfRecord) -> list[int] | None:
    times = Moments.of_index(index)
    if times is None and record.is_dated:
        _warn_of_unmatched_rows(index, "truth")
    if times is None or counts_rows(index):
        return None
    has_only_dates = record.timing.origin is None and times.kind != "numbers"
    if has_only_dates and len(times) <= record.last:
        return rows_at_times(index, record.times, "truth")
    if record.timing.origin is None and times.kind == "numbers" and set(times.values) == set(record.steps):
        return _find(times.values, np.array(record.steps)).tolist()
    if (found := record.steps_of_rows(index, "truth")) is None:
        return None
    row_of_step = dict(zip(found[0].tolist(), found[1].tolist(), strict=True))
    if all(step in row_of_step for step in range(record.last + 1)):
        return [row_of_step[step] for step in range(record.last + 1)]
    for step in record.steps:
        if step not in row_of_step:
            raise InputError(f"truth has no row for {record.describe(step)}; add it, or pass a plain array in order")
    return [row_of_step[step] for step in record.steps]


def truth_by_time(truth: Any, record: StepsOfRecord) -> Any:
    """A labelled truth with the rows of every step from 0 on if it has them, and else those of the readings."""
    if isinstance(truth, dict) and all(getattr(column, "ndim", 1) == 1 for column in truth.values()):
        truth = frames.from_mapping(truth, "truth")
    if hasattr(truth, "iloc"):
        rows = _rows_of_truth(record.dated_index(truth.index, {}), record)
        return truth if rows is None else truth.iloc[rows]
    for name in truth.dims if hasattr(truth, "coords") else ():
        coordinates = labels_beside(truth, name)
        index = record.dated_index(truth.indexes.get(name), coordinates)
        if isinstance(index, Moments) or (index is not None and (name in _TIME_DIMENSIONS or holds_dates(index))):
            rows = _rows_of_truth(index, record)
            return truth if rows is None else truth.isel({name: rows})
    return truth
