"""The step at which each time lies. This is the one place that matches times, in any calendar and zone."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import timedelta
from typing import Any

import numpy as np

from torchdarn.errors import InputError
from torchdarn.files import Table
from torchdarn.files.names import STEP, role
from torchdarn.files.times.durations import StepLength, parse_step_length
from torchdarn.files.times.local_days import DAY, on_local_days
from torchdarn.observations.moments import MICROSECOND, Moments, date_in_calendar, plain_times, read_moment

TOLERANCE = 1e-6  # of a step
_MONTH_ENDS = 3  # days by which the ends of two months may differ
_SAME_MONTH = 20  # days: a date that is further from a step's own may as well stand for the next month or the last


def in_words(step_length: Any) -> Any:
    """A step's length as the file readers take it."""
    if isinstance(step_length, timedelta | np.timedelta64):
        return f"{np.timedelta64(step_length) / np.timedelta64(1, 's'):.6f}s"
    return step_length.item() if isinstance(step_length, np.generic) else step_length


def are_whole(steps: np.ndarray) -> np.ndarray:
    return np.abs(steps - np.rint(steps)) <= TOLERANCE


def _clock_shifts(moments: Moments, origin: Moments, length: StepLength) -> np.ndarray:
    """What a change of clock adds to each time, in microseconds, where that makes it whole steps of whole days."""
    if moments.offsets is None or origin.offsets is None:
        return np.zeros(len(moments))
    elapsed = moments.since(origin)
    return on_local_days(elapsed, (moments.offsets - origin.offsets[0]) / MICROSECOND, length.size) - elapsed


@dataclass(frozen=True, eq=False)
class Timing:
    """How a record's times became steps. A record that has only steps has no origin."""

    step_length: Any = None  # in words, or a number
    origin: Moments | None = None  # the time of step 0. With steps of months it has the readings' day of the month
    has_own_start: bool = False  # else the origin is a default, and a run that it goes on from has the true one
    snap: bool = False
    model_times: np.ndarray | None = None  # of every step from 0 on, if the steps are irregular

    @property
    def length(self) -> StepLength | None:
        return None if self.step_length is None else parse_step_length(self.step_length)

    def positions(self, moments: Moments, what: str, usual_first: float | None = None) -> np.ndarray | None:
        """Each time in steps, with its fraction; or as the model's time, if the steps are irregular.

        A date that the record's calendar lacks is NaN. The result is None if the times are of another kind than the
        record's. `usual_first` is the position at which such rows usually start, and decides between two readings.
        """
        origin = self.origin
        if origin is None:
            return None
        if moments.are_dates and origin.are_dates:
            moments = moments.in_calendar(origin.calendar)
        elif moments.kind != origin.kind:
            return None
        if (moments.offsets is None) == (origin.offsets is None):
            return self._count(moments, origin)
        if moments.offsets is None:
            in_utc = self._count(moments.as_utc(), origin)
            local = self._count(moments.as_local_to(origin), origin)
        else:
            in_utc = self._count(moments, origin.as_utc())
            local = self._count(moments, origin.as_local_to(moments))
        return self._only_reading(in_utc, local, what, usual_first)

    def _only_reading(self, in_utc: np.ndarray, local: np.ndarray, what: str, usual_first: float | None) -> np.ndarray:
        """The positions of dates of which only one side has a zone, so that the other may be UTC or local time."""
        if self.model_times is None:
            fitting = [steps for steps in (in_utc, local) if are_whole(steps).all()]
            if len(fitting) == 1:
                return fitting[0]
        near = 0.0 if self.model_times is not None else 0.5
        if (np.abs(in_utc - local) <= near).all() and np.array_equal(np.rint(in_utc), np.rint(local)):
            return in_utc
        fault = f"of {what} and the run's own times only one has a zone, so the other may be in UTC or in local time"
        way_on = "Give both a zone, with tz_localize or with an offset such as +01:00 in a file"
        for steps, name in (in_utc, "UTC"), (local, "local time"):
            if usual_first is not None and abs(steps[0] - usual_first) <= TOLERANCE:
                warnings.warn(f"{fault}. It is read as {name}, in which both start together. {way_on}", stacklevel=1)
                return steps
        raise InputError(f"{fault}. {way_on}")

    def _count(self, moments: Moments, origin: Moments) -> np.ndarray:
        moments = moments.in_zone(origin.zone)
        length = self.length
        if length is None:  # irregular numbers, which are the model's times as they are
            return moments.values
        if length.unit == "months":
            return self._count_months(moments, origin) / length.size
        elapsed = moments.since(origin)
        if self.model_times is not None:
            return elapsed / length.size
        if length.unit == "number":
            steps = elapsed / length.size
            rounding = 2 * np.spacing(np.abs(moments.values)) / length.size
            return np.where(np.abs(steps - np.rint(steps)) <= rounding, np.rint(steps), steps)
        return (elapsed + _clock_shifts(moments, origin, length)) / length.size

    def _count_months(self, moments: Moments, origin: Moments) -> np.ndarray:
        months, days = moments.months_and_days()
        first_month, first_day = origin.months_and_days()
        later = days - first_day
        if self.snap:
            return months - first_month + np.rint(later / 30.5)
        fraction = np.where(np.abs(later) <= _MONTH_ENDS, 0, (later / 31).clip(-0.49, 0.49))
        return np.where(np.abs(later) <= _SAME_MONTH, months - first_month + fraction, np.nan)

    def nearest_steps(self, positions: np.ndarray) -> np.ndarray:
        """The step nearest to each position.

        A time halfway between two steps belongs to the one that it lies in. But at steps of a day or a year it belongs
        to the step of its own day or year, so that a date at midnight goes with a reading at noon.
        """
        assert self.origin is not None
        is_late = False
        if self.length == StepLength(DAY, "microseconds") and self.origin.are_dates:
            is_late = self.origin.months_and_days()[1][0] % 1 >= 0.5
        elif self.length == StepLength(12, "months"):
            is_late = self.origin.months_and_days()[0][0] % 12 >= 6
        return np.floor(positions + 0.5 + TOLERANCE) if is_late else np.ceil(positions - 0.5 - TOLERANCE)

    def time_of(self, step: int) -> str:
        """The time of a step, for a message."""
        origin = self.origin
        length = self.length
        assert origin is not None
        position = float(step)
        if self.model_times is not None:  # past the last reading a step is one unit of time
            last = len(self.model_times) - 1
            position = self.model_times[min(step, last)] + max(step - last, 0)
        if length is None:
            return f"{position:.15g}"
        if length.unit == "number":
            return f"{origin.values[0] + position * length.size:.15g}"
        if length.unit == "months":
            months, days = origin.months_and_days()
            year, month = divmod(int(months[0] + position * length.size), 12)
            return f"{year:04d}-{month + 1:02d} (near day {int(days[0]) + 1})"
        elapsed = timedelta(microseconds=round(position * length.size))
        later = replace(origin, values=origin.values + (elapsed if origin.calendar else np.timedelta64(elapsed)))
        keeps_its_clock = self.model_times is None and length.size % DAY == 0
        return (later if keeps_its_clock else later.in_zone(origin.zone)).describe()


def origin_of_months(first: Moments, months_before: float) -> Moments:
    """The date so many months before the first of these, as nearly at the same point of its month as it can be."""
    months, days = first.months_and_days()
    year, month = divmod(round(months[0] - months_before), 12)
    for day in range(int(days[0]) + 1, 0, -1):
        if (date := date_in_calendar([year, month + 1, day], first.calendar)) is not None:
            break
    if first.calendar is not None:
        return Moments(np.array([date]), calendar=first.calendar)
    local = np.array([date], "datetime64[us]")
    if first.offsets is None:
        return Moments(local)
    local += np.timedelta64(12, "h")  # which no change of clock skips
    return Moments(local).as_local_to(first)


def _on_our_clock(moments: Moments, origin: Moments, length: StepLength | None, irregular: bool) -> np.ndarray:
    """Dates without a zone that are the same numbers of steps apart as these times."""
    if length is not None and length.unit == "months" and moments.are_dates:
        if moments.kind == "dates":
            return moments.local
        days = [f"{date.year:04d}-{date.month:02d}-{min(date.day, 28):02d}" for date in moments.values]
        return np.array(days, "datetime64[us]")
    if moments.kind == "dates":
        if length is None or irregular:
            return moments.values
        return moments.values + _clock_shifts(moments, origin, length).astype("timedelta64[us]")
    return np.datetime64(0, "us") + np.array([time - origin.values[0] for time in moments.values], "timedelta64[us]")


def read_times(times: Any) -> Moments:
    """The times of a record that has a `step_length`, or is irregular."""
    moments = Moments.of(times)
    if moments is None and (shape := plain_times(times).shape) != (max(np.size(times), 1),):
        raise InputError(f"steps must be a list of at least one time, got shape {list(shape)}")
    if moments is None or (moments.values != moments.values).any():
        raise InputError("steps must be dates or numbers, with none missing; parse text with pandas.to_datetime")
    return moments


def to_steps(moments: Moments, step_length: Any, start: Any, snap: bool, irregular: bool) -> tuple[np.ndarray, Timing]:
    """The steps of a record's times, by the rules for files; but each row is a step of its own if `irregular`."""
    from torchdarn.files.options import Options
    from torchdarn.files.times import steps

    timing = Timing(in_words(step_length), None, start is not None, snap)
    values = moments.values
    if moments.kind != "numbers":
        if start is not None or moments.kind == "durations":
            origin = read_moment(0 if start is None else start, moments, "start")
        else:
            origin = moments.take([values.argmin()])
        values = _on_our_clock(moments, origin, timing.length, irregular)
        start = _on_our_clock(origin, origin, timing.length, irregular)[0]
    options = Options.checked(step_length=timing.step_length, start=start, snap=snap, irregular=irregular)
    given = steps.Times("time", values, lambda index: f"steps[{index}]")
    found = steps.to_steps(given, options)
    counted = steps.count_steps(given, options)
    if moments.kind == "numbers":
        origin = Moments(np.array([float(counted.origin)]))
    elif timing.length is not None and timing.length.unit == "months":
        if moments.kind == "durations":
            raise InputError("the times are durations, and months have no fixed length; give step_length in days")
        origin = origin_of_months(moments, found[0] * timing.length.size)
    timing = replace(timing, origin=origin)
    if not irregular:
        return found, timing
    model_times = np.sort(values if moments.kind == "numbers" else counted.steps)
    ranks = found.argsort(kind="stable").argsort()
    if found.min() > 0:  # step 0 comes before the first reading
        model_times = np.append(origin.values if moments.kind == "numbers" else 0.0, model_times)
        ranks = ranks + 1
    return ranks, replace(timing, model_times=model_times)


def _origin_of_table(table: Table, moments: Moments, timing: Timing) -> Moments:
    """The date of a file's step 0, on the clock that its first time is counted from."""
    length = timing.length
    assert length is not None
    if length.unit == "months":
        return origin_of_months(moments, table.steps[0] * length.size)
    origin = np.array([table.origin], "datetime64[us]")
    if moments.offsets is None:
        return Moments(origin)
    offset = moments.offsets[:1]
    if timing.model_times is None and not timing.snap:  # the clock may have changed before the first time
        offset = moments.local[:1] - np.timedelta64(round(table.steps[0] * length.size), "us") - origin
    return Moments(origin, offset)


def timing_of_table(table: Table, options: Mapping[str, Any]) -> tuple[Moments | None, Timing]:
    """The times of a file's rows, and how they became steps under the options that it was read with."""
    length = options.get("step_length")
    is_irregular = bool(options.get("irregular"))
    moments = read_times(table.times)
    if (length is None or role(table.time_name) in STEP) and not is_irregular:
        return None, Timing()
    assert table.origin is not None
    timing = Timing(in_words(length), None, options.get("start") is not None, bool(options.get("snap")))
    if is_irregular:
        timing = replace(timing, model_times=to_steps(moments, length, table.origin, False, True)[1].model_times)
    if moments.kind == "dates":
        moments = replace(moments, offsets=table.utc_offsets)
        return moments, replace(timing, origin=_origin_of_table(table, moments, timing))
    origin = float(table.origin)
    if timing.length is not None:
        # Numbers of a model calendar count as their dates, since another file may count them from another day.
        first_steps = Moments.of_numbers(np.array([origin, origin + timing.length.size]), table.time_attributes)
        if first_steps.kind == "model dates":
            duration = in_words(first_steps.values[1] - first_steps.values[0])
            moments = Moments.of_numbers(table.times, table.time_attributes)
            return moments, replace(timing, step_length=duration, origin=first_steps.take([0]))
    return moments, replace(timing, origin=Moments(np.array([origin])))
