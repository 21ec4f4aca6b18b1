"""Dates that rows carry in another form than an index of dates: as text, as digits, in parts, or in CF's units."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from torchdarn.errors import InputError
from torchdarn.files import names
from torchdarn.files.source import OptionNeeded
from torchdarn.files.times.dates import COMPACT_DATE, read_dates
from torchdarn.observations.moments import Moments, date_in_calendar, holds_dates

_YEARS = range(1600, 2400)  # whole numbers that are taken for years, whatever their name
_TIME_NAMES = names.TIME | names.DAY_OF_YEAR | names.WEEK | names.QUARTER | names.DECIMAL_YEAR | names.SHORT_YEAR

Labels = Mapping[str, Any]  # by name, arrays that have an entry for each row


class FoundDates(NamedTuple):
    dates: Moments
    sources: list[str]  # the names of the labels that they were read from


def levels_of(index: Any) -> dict[str, Any]:
    """The levels of a pandas index by name. One that has no name gets its place."""
    levels = [index.get_level_values(place) for place in range(getattr(index, "nlevels", 0))]
    return {f"#{place}" if level.name is None else str(level.name): level for place, level in enumerate(levels)}


def _whole_numbers(labels: Any) -> np.ndarray | None:
    values = np.asarray(labels)
    if values.dtype.kind not in "ifu" or not len(values) or not (np.abs(values) < 2**62).all() or (values % 1).any():
        return None
    return values.astype(np.int64)


def are_years(labels: Any) -> bool:
    numbers = _whole_numbers(labels)
    return numbers is not None and int(numbers.min()) in _YEARS and int(numbers.max()) in _YEARS


def _parse(cells: list[str], order: str | None) -> Moments:
    dates = read_dates(cells, order, str)
    return Moments(dates.moments, dates.local - dates.moments if dates.zoned else None)


def _distance(dates: Moments, readings: Moments) -> float:
    """The days from each reading to the nearest of the dates, summed."""
    days = np.unique(dates.local.astype("datetime64[D]"))
    wanted = np.unique(readings.in_calendar(None).local.astype("datetime64[D]"))
    return float(np.nansum(np.abs((wanted[:, None] - days) / np.timedelta64(1, "D")).min(1)))


def _of_text(cells: list[str], readings: Moments | None) -> Moments | None:
    """Where the day or the month may come first, the order is the one in which the dates meet the readings."""
    try:
        return _parse(cells, None)
    except OptionNeeded as doubt:
        orders = doubt.choices
    except InputError:
        return None
    if readings is None or len(orders) > 2:  # nor is the year known
        return None
    try:
        one, other = (_parse(cells, str(order)) for order in orders)
    except InputError:
        return None
    nearer = _distance(other, readings) - _distance(one, readings)
    if nearer == 0:
        return None
    return one if nearer > 0 else other


def _of_one(labels: Any, readings: Moments | None) -> Moments | None:
    """The dates, if these labels hold them whole."""
    values = np.asarray(labels)
    if holds_dates(labels):
        return Moments.of(labels.to_index() if hasattr(labels, "to_index") else labels)
    if values.dtype.kind in "ifu" and "units" in getattr(labels, "attrs", {}):
        dates = Moments.of_numbers(values, labels.attrs)
        if dates.are_dates:
            return dates
    numbers = _whole_numbers(values)
    cells = values.tolist() if numbers is None else [str(number) for number in numbers.tolist()]
    if not cells or not all(isinstance(cell, str) for cell in cells):
        return None
    are_digits = numbers is not None or all(cell.isdecimal() for cell in cells)
    if are_digits and not all(COMPACT_DATE.fullmatch(cell) and int(cell[:4]) in _YEARS for cell in cells):
        return None
    return _of_text(cells, readings)


def _part_names(labels: Labels) -> list[str]:
    """Those of a year, a month and so on: by their names, or else years and the labels that follow them."""
    by_role = {names.role(name): name for name in labels}
    found: list[str] = []
    for part in names.CALENDAR:
        spellings = names.calendar_names(part)
        candidates = [name for role, name in by_role.items() if role in spellings and name not in found]
        if not candidates:
            break
        found.append(by_role.get(part, candidates[0]))
    if len(found) > 1 and are_years(labels[found[0]]):
        return found
    ordered = list(labels)
    return next((ordered[place : place + 6] for place, name in enumerate(ordered) if are_years(labels[name])), [])


def _of_parts(labels: Labels) -> FoundDates | None:
    """The dates of the fewest parts that tell the rows apart, from a year and a month on."""
    sources = _part_names(labels)
    parts: list[list[int]] = []
    for name in sources:
        if (numbers := _whole_numbers(labels[name])) is None or np.abs(numbers).max() > _YEARS.stop:
            return None
        is_named = names.role(name) in names.calendar_names(names.CALENDAR[len(parts)])
        if not is_named and names.role(name) in _TIME_NAMES:  # such as a week or a day of the year
            return None
        parts.append(numbers.tolist())
        rows = list(zip(*parts, strict=True))
        following = sources[len(parts) : len(parts) + 1]
        has_more = any(names.role(one) in names.calendar_names(names.CALENDAR[len(parts)]) for one in following)
        if len(parts) < 2 or has_more or len(set(rows)) < len(rows):
            continue
        dates = np.array([date_in_calendar(list(row), None) for row in rows], "datetime64[us]")
        if np.isnat(dates).any():
            return None
        # Numbers under other names may make dates by chance, but hardly ones that rise, or months without a gap.
        gaps = np.diff(dates.astype("datetime64[M]") if len(parts) == 2 else dates).astype(np.int64)
        are_plausible = len(gaps) > 1 and (gaps == 1).all() if len(parts) == 2 else len(gaps) > 0 and (gaps > 0).all()
        return FoundDates(Moments(dates), sources[: len(parts)]) if is_named or are_plausible else None
    return None


def find_dates(labels: Labels, readings: Moments | None) -> FoundDates | None:
    """The dates of the rows, or None if the labels do not tell for certain. `readings` are the record's dates."""
    found = []
    for name, one in labels.items():
        dates = _of_one(one, readings)
        if dates is None or not dates.are_dates:
            continue
        # Dates that repeat in their order are only a part of the time, such as the day beside an hour.
        elapsed = np.diff(dates.since(dates))
        if not ((elapsed == 0).any() and (elapsed >= 0).all()):
            found.append(FoundDates(dates, [name]))
    if not found:
        return _of_parts(labels)
    first = found[0].dates
    return found[0] if all(np.array_equal(other.dates.values, first.values) for other in found[1:]) else None


def at_phase_of(dates: Moments, origin: Moments, are_monthly: bool) -> Moments:
    """Dates that name only a day or a month, moved to the hour of the day or the day of the month of `origin`."""
    unit = "M" if are_monthly else "D"
    if dates.kind != "dates" or dates.offsets is not None or (dates.values != dates.values.astype(f"M8[{unit}]")).any():
        return dates
    days = origin.months_and_days()[1][0]
    later = min(days, 27) if are_monthly else days % 1
    return replace(dates, values=dates.values + np.timedelta64(round(later * 86400), "s"))


def looking_dated(columns: Labels) -> list[str]:
    """The columns that are named as a time, or that hold dates, years, or large whole numbers that rise."""
    found = []
    for name, column in columns.items():
        numbers = _whole_numbers(column)
        rises = numbers is not None and len(numbers) > 1 and numbers[0] > 10_000 and (np.diff(numbers) >= 0).all()
        rises = rises and column[0] != column[-1]
        if names.role(name) in _TIME_NAMES or are_years(column) or rises or _of_one(column, None) is not None:
            found.append(name)
    return found
