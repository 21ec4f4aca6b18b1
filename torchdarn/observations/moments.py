"""Times as users label their rows: dates with or without a zone, dates of a model calendar, durations or numbers."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from typing import Any, Literal
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np

from torchdarn.errors import InputError

MICROSECOND = np.timedelta64(1, "us")
_REAL_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")
_ISO_DATE = re.compile(r"(\d{4})(?:-(\d\d)(?:-(\d\d)(?:[T ](\d\d)(?::(\d\d)(?::(\d\d)(?:\.(\d{6}))?)?)?)?)?)?")

Kind = Literal["dates", "model dates", "durations", "numbers"]


def _first(times: Any) -> Any:
    if isinstance(times, range):  # it may be too long for an array
        return next(iter(times), None)
    return next(iter(np.asarray(times, dtype=object).flat), None)


def holds_dates(times: Any) -> bool:
    kind = getattr(getattr(times, "dtype", None), "kind", "O")
    first = _first(times) if kind == "O" else None
    return kind in "Mm" or hasattr(first, "strftime") or isinstance(first, np.datetime64 | np.timedelta64 | timedelta)


def plain_times(times: Any) -> np.ndarray:
    """Dates as datetime64, in UTC if they have a zone. Whatever NumPy has no type for stays as it is."""
    if hasattr(times, "to_timestamp") and hasattr(times, "freqstr") and times.dtype.kind == "O":  # periods
        times = times.to_timestamp()
    if holds_dates(times) and not hasattr(_first(times), "calendar"):
        import pandas

        index = pandas.Index(times)
        if index.dtype == object:  # pandas 2 would convert them to nanoseconds, which begin in 1677
            return np.array([pandas.Timestamp(time).to_datetime64() for time in index], dtype="datetime64[us]")
        if index.dtype.kind != "m":
            index = pandas.to_datetime(index, utc=True).tz_convert(None)
        return index.to_numpy()
    return np.asarray(times)


def fields_of_text(text: str) -> list[int] | None:
    """The year, the month and so on of a date such as 2024-02-30, as far as the text has them."""
    match = _ISO_DATE.fullmatch(text.strip())
    return None if match is None else [int(part) for part in match.groups() if part is not None]


def fields_of(date: Any) -> list[int]:
    return [date.year, date.month, date.day, date.hour, date.minute, date.second, date.microsecond]


def date_in_calendar(fields: list[int], calendar: str | None) -> Any:
    """The date with these fields in a model calendar, or in ours if that is None. It is None if there is none."""
    import cftime

    fields = fields + [1] * (3 - len(fields))
    try:
        if calendar is None:
            return datetime(*fields)  # type: ignore[arg-type]
        return cftime.datetime(*fields, calendar=calendar)  # type: ignore[misc, arg-type]
    except ValueError:
        return None


def _offsets_in(zone: tzinfo, instants: np.ndarray) -> np.ndarray:
    if isinstance(zone, timezone):
        return np.full(len(instants), np.timedelta64(zone.utcoffset(None), "us"))
    import pandas

    local = pandas.DatetimeIndex(instants).tz_localize(UTC).tz_convert(zone).tz_localize(None)
    return local.to_numpy().astype("datetime64[us]") - instants


@dataclass(frozen=True, eq=False)
class Moments:
    """The times of some rows. A date that does not exist is NaT, or None in a model calendar."""

    values: np.ndarray  # datetime64[us], timedelta64[us], float64 or cftime's dates. They are in UTC if they are zoned
    offsets: np.ndarray | None = None  # of the local clock from UTC, if they have a zone
    zone: tzinfo | None = None  # its rules, if more is known than those offsets
    calendar: str | None = None  # if it is a model's

    @classmethod
    def of(cls, labels: Any) -> "Moments | None":
        """From an index or a list. None if it holds no times, but text such as names."""
        if isinstance(labels, Moments) or labels is None:
            return labels
        values = plain_times(labels)
        if values.ndim != 1 or len(values) == 0:
            return None
        if values.dtype.kind in "ifu":
            return cls(values.astype(np.float64))
        if values.dtype.kind == "m":
            return cls(values.astype("timedelta64[us]"))
        if values.dtype.kind != "M":
            return cls(values, calendar=values[0].calendar) if hasattr(values[0], "calendar") else None
        values = values.astype("datetime64[us]")
        zone = getattr(getattr(labels, "dtype", None), "tz", None)
        if zone is not None:
            return cls(values, _offsets_in(zone, values), zone)
        if getattr(getattr(labels, "dtype", None), "kind", "O") == "M" or not getattr(_first(labels), "tzinfo", None):
            return cls(values)
        dates = np.asarray(labels, dtype=object)
        offsets = np.array([date.utcoffset() if date.tzinfo else 0 for date in dates], dtype="timedelta64[us]")
        has_one_zone = all(date.tzinfo == dates[0].tzinfo for date in dates)
        return cls(values, offsets, dates[0].tzinfo if has_one_zone else None)

    @classmethod
    def of_index(cls, labels: Any) -> "Moments | None":
        """As `of`, but it also reads text such as 2024-01-31, which pandas leaves unparsed unless it is told."""
        if isinstance(labels, Moments) or labels is None or not isinstance(_first(labels), str):
            return cls.of(labels)
        try:
            return cls.of([datetime.fromisoformat(label) for label in labels])
        except (TypeError, ValueError):
            return None

    @classmethod
    def of_numbers(cls, numbers: np.ndarray, attributes: Mapping[str, object]) -> "Moments":
        """The dates that CF's units and calendar make of the numbers; or the numbers, if they say no date."""
        from torchdarn.files.times.time_units import calendar_of, parse_time_units

        calendar = calendar_of(attributes)
        try:
            units = parse_time_units(str(attributes.get("units", "")))
            dates = units.dates(np.asarray(numbers, np.float64) * units.scale, calendar)
        except (ValueError, OverflowError, TypeError):
            return cls(np.asarray(numbers, np.float64))
        return cls(dates, calendar=dates[0].calendar)

    def __len__(self) -> int:
        return len(self.values)

    @property
    def kind(self) -> Kind:
        if self.calendar is not None:
            return "model dates"
        return "dates" if self.values.dtype.kind == "M" else "durations" if self.values.dtype.kind == "m" else "numbers"

    @property
    def are_dates(self) -> bool:
        return self.kind in ("dates", "model dates")

    @property
    def has_model_calendar(self) -> bool:
        return self.calendar is not None and self.calendar not in _REAL_CALENDARS

    @property
    def local(self) -> np.ndarray:
        """What the local clock shows."""
        return self.values if self.offsets is None else self.values + self.offsets

    def take(self, rows: Any) -> "Moments":
        return replace(self, values=self.values[rows], offsets=None if self.offsets is None else self.offsets[rows])

    def describe(self, row: int = 0) -> str:
        if self.kind == "numbers":
            return f"{self.values[row]:.15g}"
        if self.kind == "durations":
            return str(self.values[row].item())
        if self.kind == "model dates":
            return str(self.values[row]).removesuffix(" 00:00:00")
        return str(np.datetime_as_string(self.local[row], unit="auto"))

    def in_zone(self, zone: tzinfo | None) -> "Moments":
        """The same instants on the clock of that zone, if both have one."""
        if zone is None or self.offsets is None:
            return self
        return Moments(self.values, _offsets_in(zone, self.values), zone)

    def as_utc(self) -> "Moments":
        """Dates without a zone, taken to be in UTC."""
        return Moments(self.values, _offsets_in(UTC, self.values), UTC)

    def as_local_to(self, other: "Moments") -> "Moments":
        """Dates without a zone, taken to be on the clock of the `other`. An hour that it skips or repeats is NaT."""
        assert other.offsets is not None
        if other.zone is None:  # the clock of the nearest time that it has
            order = other.local.argsort()
            nearest = order[np.searchsorted(other.local[order], self.values).clip(max=len(other) - 1)]
            return Moments(self.values - other.offsets[nearest], other.offsets[nearest])
        import pandas

        zoned = pandas.DatetimeIndex(self.values).tz_localize(other.zone, ambiguous="NaT", nonexistent="NaT")
        instants = zoned.tz_convert(None).to_numpy().astype("datetime64[us]")
        return Moments(instants, self.values - instants, other.zone)

    def in_calendar(self, calendar: str | None) -> "Moments":
        """The dates of the same names in a model calendar, or in ours if that is None."""
        if calendar == self.calendar:
            return self
        dates = [None if date is None else date_in_calendar(fields_of(date), calendar) for date in self.local.tolist()]
        return Moments(np.array(dates, dtype="datetime64[us]" if calendar is None else object), calendar=calendar)

    def since(self, origin: "Moments") -> np.ndarray:
        """The time from the first of `origin` to each, in microseconds unless they are numbers."""
        start = origin.values[0]
        if self.kind == "numbers":
            return self.values - start
        if self.kind != "model dates":
            return (self.values - start) / MICROSECOND
        return np.array([None if date is None else date - start for date in self.values], "m8[us]") / MICROSECOND

    def months_and_days(self) -> tuple[np.ndarray, np.ndarray]:
        """Of each date, the count of its month from January of the year 0, and the days that have passed in it."""
        if self.kind == "dates":
            months = self.local.astype("datetime64[M]")
            counts = (months - np.datetime64("0000-01")) / np.timedelta64(1, "M")
            return counts, (self.local - months) / np.timedelta64(1, "D")
        counts = np.array([np.nan if date is None else 12 * date.year + date.month - 1 for date in self.values])
        return counts, np.array([np.nan if date is None else date.day - 1 + date.hour / 24 for date in self.values])

    def first_for_storing(self) -> dict[str, Any]:
        """The first time, as JSON."""
        first = self.values[0]
        if self.kind == "numbers":
            return {"number": float(first)}
        if self.kind == "durations":
            return {"microseconds": int(first / MICROSECOND)}
        if self.kind == "model dates":
            return {"fields": fields_of(first), "calendar": self.calendar}
        if self.offsets is None:
            return {"date": str(first)}
        zone = "fixed" if isinstance(self.zone, timezone) else _name_of(self.zone)
        return {"date": str(first), "offset": int(self.offsets[0] / MICROSECOND), "zone": zone}

    @classmethod
    def from_stored(cls, stored: Mapping[str, Any]) -> "Moments":
        if "number" in stored:
            return cls(np.array([stored["number"]], np.float64))
        if "microseconds" in stored:
            return cls(np.array([stored["microseconds"]], "timedelta64[us]"))
        if "calendar" in stored:
            return cls(np.array([date_in_calendar(stored["fields"], stored["calendar"])]), calendar=stored["calendar"])
        values = np.array([stored["date"]], "datetime64[us]")
        if "offset" not in stored:
            return cls(values)
        offset = timedelta(microseconds=stored["offset"])
        zone = timezone(offset) if stored["zone"] == "fixed" else _zone_named(stored["zone"])
        return cls(values, np.array([offset], "timedelta64[us]"), zone)


def _name_of(zone: tzinfo | None) -> str | None:
    """The name that zoneinfo or pytz has for it."""
    return getattr(zone, "key", None) or getattr(zone, "zone", None)


def _zone_named(name: str | None) -> tzinfo | None:
    try:
        return None if name is None else ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError):  # then each record's own clock serves
        return None


def read_moment(value: Any, like: Moments, name: str) -> Moments:
    """One time that a user gives for a record with times `like` these: in its calendar, and by default in its zone."""
    if like.kind == "durations":
        import pandas

        try:
            return Moments(np.array([pandas.Timedelta(value).to_timedelta64()], "timedelta64[us]"))
        except (TypeError, ValueError):
            raise InputError(f"{name} must be a duration, as the times are; got {value!r}") from None
    if like.kind == "model dates":
        fields = fields_of_text(value) if isinstance(value, str) else None
        date = value if fields is None else date_in_calendar(fields, like.calendar)
        if getattr(date, "calendar", None) != like.calendar:
            raise InputError(f"{name} must be a date of the times' own calendar, {like.calendar}; got {value!r}")
        return Moments(np.array([date]), calendar=like.calendar)
    import pandas

    try:
        moment = Moments.of([pandas.Timestamp(value)])
    except (TypeError, ValueError):
        moment = None
    if moment is None or moment.kind != "dates" or np.isnat(moment.values[0]):
        raise InputError(f"{name} must be a date, got {value!r}")
    if like.offsets is None:
        return Moments(moment.values)
    if moment.offsets is not None:
        return replace(moment.in_zone(like.zone), zone=like.zone)
    moment = moment.as_local_to(like)
    if np.isnat(moment.values[0]):
        raise InputError(f"{name}={value} is skipped or repeated by a change of clock; add its offset, such as +01:00")
    return moment
