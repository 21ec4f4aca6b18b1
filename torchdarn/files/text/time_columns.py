"""The times of a delimited file, from one column or from several."""

import re

import numpy as np

from torchdarn.errors import InputError
from torchdarn.files import names
from torchdarn.files.options import Options
from torchdarn.files.source import OptionNeeded, quote, quote_all
from torchdarn.files.text.headers import any_time_positions, time_positions
from torchdarn.files.text.numerals import MISSING, Numerals, is_number
from torchdarn.files.text.sheet import Sheet
from torchdarn.files.times import decimal_years, weeks
from torchdarn.files.times.dates import read_dates
from torchdarn.files.times.steps import Times

_COMPACT_DATE = re.compile(r"[12]\d{3}(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(\d\d){0,3}")
_COMPACT_MONTH = re.compile(r"[12]\d{3}(0[1-9]|1[0-2])")
_WEEK = 7 * 86400 * 10**6  # microseconds
_LARGEST_PARTS = (9999, 12, 31, 24, 59, 59)
_USGS_ZONES = {"UTC": 0, "GMT": 0, "AST": 4, "EST": 5, "CST": 6, "MST": 7, "PST": 8, "AKST": 9, "HST": 10}  # hours west
_USGS_ZONES |= {zone.replace("ST", "DT"): hours - 1 for zone, hours in _USGS_ZONES.items() if "ST" in zone}


def choose_time_columns(sheet: Sheet, options: Options) -> list[int]:
    if options.time_column is not None:
        return names.find([options.time_column], sheet.names, "time_column")
    if run := _year_and_week(sheet, options) or _year_and_quarter(sheet, options) or _short_calendar(sheet, options):
        return run
    positions = any_time_positions(sheet.names, None)
    by_role = {names.role(sheet.names[position]): position for position in positions}
    if len(positions) == 1:
        return positions
    if len(by_role) == len(positions):
        if set(by_role) == {"date", "time"} and ":" in sheet.rows[0].cells[by_role["time"]]:
            return [by_role["date"], by_role["time"]]
        if set(by_role) == set(names.CALENDAR[: len(positions)]):
            return [by_role[role] for role in names.CALENDAR[: len(positions)]]
    found = [sheet.names[position] for position in positions]
    message = f"{sheet.header_place}: each of {quote_all(found)} may be the time; set time_column to one"
    raise OptionNeeded(message, "time_column", *found)


def _year_and_part(sheet: Sheet, part: frozenset[str]) -> list[int]:
    """The columns of the year and of a part of it, if the year is the only other time."""
    roles = [names.role(name) for name in sheet.names]
    years, found = any_time_positions(sheet.names, None), [at for at, role in enumerate(roles) if role in part]
    return years + found if len(years) == len(found) == 1 and roles[years[0]] in {"year", *names.SHORT_YEAR} else []


def _has_repeats(sheet: Sheet, position: int) -> bool:
    return len(set(sheet.column(position))) < len(sheet.rows)


def _year_and_week(sheet: Sheet, options: Options) -> list[int]:
    """In a file with a row for each year, a week is more likely a measurement, such as that of a peak."""
    pair, length = _year_and_part(sheet, names.WEEK), options.step_length
    if length is None:
        return pair if pair and _has_repeats(sheet, pair[0]) else []
    return pair if length.unit == "microseconds" and _WEEK % min(length.size, _WEEK) == 0 else []


def _year_and_quarter(sheet: Sheet, options: Options) -> list[int]:
    """Steps of some months settle it even for one row. Steps of a year ask for the means of the quarters."""
    pair, length = _year_and_part(sheet, names.QUARTER), options.step_length
    if length is None or length.unit == "microseconds":
        return pair if pair and _has_repeats(sheet, pair[0]) else []
    return pair if length.unit == "months" and length.size < 12 else []


def _short_calendar(sheet: Sheet, options: Options) -> list[int]:
    """Columns such as `yyyy mm`. Beside a full name a short one must prove itself: `year,mm` may be rainfall."""
    run, named = names.calendar_run(sheet.names), time_positions(sheet.names, None)
    if not named:
        return run
    if not set(named) < set(run) or (options.step_length and options.step_length.unit == "number"):
        return []
    for count, (position, largest) in enumerate(zip(run, _LARGEST_PARTS, strict=False)):
        if not all(re.fullmatch(r"[0-9]{1,4}", cell) and int(cell) <= largest for cell in set(sheet.column(position))):
            run = run[:count]
            break
    if not set(named) < set(run):
        return []
    in_named, in_run = (len(set(zip(*map(sheet.column, columns), strict=True))) for columns in (named, run))
    return run if in_run > in_named or named != run[: len(named)] else []


def read_times(sheet: Sheet, positions: list[int], numerals: Numerals, options: Options) -> Times:
    columns, name = [sheet.column(position) for position in positions], sheet.names[positions[0]]
    for position, column in zip(positions, columns, strict=True):
        for index, cell in enumerate(column):
            if cell.casefold() in MISSING:
                raise InputError(f"{sheet.place(position)(index)}: the time is missing; fill it in or delete the row")
    cells = columns[0]
    if len(positions) == 2 and names.role(sheet.names[positions[1]]) in names.WEEK:
        years, numbers_of_weeks = (_as_digits(sheet, position, numerals) for position in positions)
        days, calendar = weeks.to_dates(years, numbers_of_weeks, sheet.line)
        sheet.notes.append(f"Dated each week by its first day, as {calendar}.")
        return Times("time", days, sheet.line)
    if len(positions) == 2 and names.role(sheet.names[positions[1]]) in names.QUARTER:
        years, quarters = (_as_digits(sheet, position, numerals) for position in positions)
        cells = _as_quarters(years, quarters, sheet)
        columns, name = [cells], "time"
    if len(columns) == 1 and names.role(name) not in names.STEP and all(map(_COMPACT_MONTH.fullmatch, cells)):
        cells = _as_months(cells, name, sheet, options)
    if len(columns) > 1:
        joined = " ".join if names.role(name) == "date" else _join_date_parts
        if joined is _join_date_parts:
            # Not the seconds, which have fractions.
            columns[:5] = [_as_digits(sheet, position, numerals) for position in positions[:5]]
            if any(len(year) == 2 for year in columns[0]):
                sheet.notes.append("Took years of two digits for 1969 to 2068.")
        cells, name = [joined(parts) for parts in zip(*columns, strict=True)], "time"
    elif _are_numbers(cells, name, options):
        for index, cell in enumerate(cells):
            if not is_number(cell):
                raise InputError(
                    f"{sheet.line(index)}: {name} {quote(cell)} is not a number; correct or delete the row"
                )
        numbers, length = numerals.read(cells, sheet.place(positions[0])), options.step_length
        if length is not None and are_decimal_years(numbers, name, length.unit):
            return Times(name, decimal_years.to_dates(numbers, length, sheet.line), sheet.line)
        return Times(name, whole_if_possible(numbers), sheet.line)
    dates = read_dates(_with_zones(sheet, cells), options.date_order, sheet.line)
    return Times(name, dates.moments, sheet.line, dates)


def _as_quarters(years: list[str], quarters: list[str], sheet: Sheet) -> list[str]:
    cells = [f"{year}Q{quarter.upper().removeprefix('Q')}" for year, quarter in zip(years, quarters, strict=True)]
    for index, cell in enumerate(cells):
        if not re.fullmatch(r"[12][0-9]{3}Q[1-4]", cell):
            found = f"quarter {quote(quarters[index])} of {quote(years[index])}"
            raise InputError(f"{sheet.line(index)}: {found} is no quarter; give a year of four digits, and 1 to 4")
    return cells


def _as_months(cells: list[str], name: str, sheet: Sheet, options: Options) -> list[str]:
    """202401 is a month if the steps are. As a number it would jump at New Year."""
    if options.step_length is not None and options.step_length.unit == "months":
        return [f"{cell[:4]}-{cell[4:]}" for cell in cells]
    if names.role(name) == "date":
        message = (
            f"{sheet.line(0)}: {quote(cells[0])} looks like a month; set step_length to 1month, or write full dates"
        )
        raise OptionNeeded(message, "step_length", "1month") if options.step_length is None else InputError(message)
    return cells


def are_decimal_years(numbers: np.ndarray, name: str, step_unit: str) -> bool:
    """By their name, or by steps in months: with steps of 1s, a time of 2015.5 is more likely seconds."""
    role = names.role(name)
    named = role in {"year", *names.SHORT_YEAR, *names.DECIMAL_YEAR} and step_unit != "number"
    return (named or (step_unit == "months" and role not in names.TIME - {"time", "date"})) and bool(
        numbers.min() >= 1000 and numbers.max() < 3000
    )


def _with_zones(sheet: Sheet, cells: list[str]) -> list[str]:
    """The USGS writes local time, and its zone in a column. If that changes, the clock alone is an hour off."""
    position = next((at for at, name in enumerate(sheet.names) if names.role(name) == "tz cd"), None)
    if position is None or ":" not in cells[0] or len(set(zones := sheet.column(position))) == 1:
        return cells
    for index, zone in enumerate(zones):
        if zone not in _USGS_ZONES:
            raise InputError(f"{sheet.place(position)(index)}: {quote(zone)} is no known zone; give the times in UTC")
    sheet.notes.append("Converted the times to UTC, as the zone in 'tz_cd' changes.")
    return [f"{cell}-{_USGS_ZONES[zone]:02}:00" for cell, zone in zip(cells, zones, strict=True)]


def whole_if_possible(times: np.ndarray) -> np.ndarray:
    return times.astype(np.int64) if ((times % 1 == 0) & (np.abs(times) < 2**53)).all() else times


def _as_digits(sheet: Sheet, position: int, numerals: Numerals) -> list[str]:
    """NumPy writes a year as 2024.0 or 2.024e+03."""
    cells = sheet.column(position)
    if all(cell.isdigit() or not is_number(cell) for cell in set(cells)):
        return cells
    return [f"{number:.15g}" for number in numerals.read(cells, sheet.place(position))]


def _join_date_parts(parts: tuple[str, ...]) -> str:
    clock = [part.zfill(2) for part in parts[3:]] + ["00"] * (len(parts) == 4)
    century = ("19" if parts[0] >= "69" else "20") * (len(parts[0]) == 2)
    return f"{century}{'-'.join(parts[:3])} {':'.join(clock)}".strip()


def _are_numbers(cells: list[str], name: str, options: Options) -> bool:
    """2024 and 20240131 can be either; as a number, the second would jump at the end of the month."""
    if names.role(name) in names.STEP:
        return True
    if not is_number(cells[0]):
        return sum(map(is_number, cells[:100])) > len(cells[:100]) / 2
    length = options.step_length
    if all(map(_COMPACT_DATE.fullmatch, cells)):
        return length is not None and length.unit == "number" and names.role(name) != "date"
    yearly = length is not None and length.unit == "months" and names.role(name) in ("year", "date", "time")
    return not (yearly and all(re.fullmatch(r"\d{4}", cell) for cell in cells))
