"""Reading the times of a delimited file, from one column or from several."""

import re
from contextlib import suppress

import numpy as np

from torchdarn.errors import InputError
from torchdarn.files import names
from torchdarn.files.options import Options
from torchdarn.files.source import OptionNeeded, quote
from torchdarn.files.text.numerals import MISSING, Numerals, check_calculated, is_number
from torchdarn.files.text.sheet import Sheet
from torchdarn.files.text.time_parts import KINDS, TimePart, are_hhmm
from torchdarn.files.times import decimal_years, weeks
from torchdarn.files.times.dates import COMPACT_DATE, SET_A_FORMAT, read_dates
from torchdarn.files.times.formats import TimeFormat
from torchdarn.files.times.intervals import interval_starts
from torchdarn.files.times.steps import Times

_COMPACT_MONTH = re.compile(r"[12]\d{3}(0[1-9]|1[0-2])")
_DATES_IN_DIGITS = {
    "%Y%m": r"(19|20)\d{4}",
    "%Y%j": r"(19|20)\d{5}",
    **dict.fromkeys(["%y%m%d", "%d%m%y", "%m%d%y"], r"\d{6}"),
    **dict.fromkeys(["%d%m%Y", "%m%d%Y"], r"\d{3,4}(19|20)\d\d"),
}


def read_times(sheet: Sheet, parts: list[TimePart], numerals: Numerals, options: Options) -> Times:
    for part in parts:
        _check_present(sheet, part.position)
    name = (sheet.names[parts[0].position] if len(parts) == 1 else "") or "time"
    order = options.date_order
    if options.time_format is not None:
        cells = _joined([_with_leading_zeros(sheet, part.position) for part in parts])
        cells = TimeFormat(options.time_format).to_iso(_without_ends(cells, sheet), sheet.line, options.start)
    elif parts[-1].kind == "week":
        years, numbers_of_weeks = (_as_digits(sheet, part.position, numerals) for part in parts)
        days, calendar = weeks.to_dates(years, numbers_of_weeks, sheet.line)
        sheet.notes.append(f"Dated each week by its first day, as {calendar}.")
        return Times(name, days, sheet.line)
    elif len(parts) > 1:
        cells, order = _put_together(sheet, parts, numerals, order)
    else:
        cells = sheet.column(parts[0].position)
        if names.role(name) not in names.STEP and all(map(_COMPACT_MONTH.fullmatch, cells)):
            cells = _as_months(cells, name, sheet, options)
        if _are_numbers(cells, name, options):
            return _read_numbers(sheet, parts[0].position, numerals, options)
    dates = read_dates(_without_ends(cells, sheet), order, sheet.line, SET_A_FORMAT)
    return Times(name, dates.moments, sheet.line, dates)


def _check_present(sheet: Sheet, position: int) -> None:
    for index, cell in enumerate(sheet.column(position)):
        if cell.casefold() in MISSING:
            raise InputError(f"{sheet.place(position)(index)}: the time is missing; fill it in or delete the row")
        check_calculated(cell, index, sheet.place(position))


def _joined(columns: list[list[str]]) -> list[str]:
    return [" ".join(cells) for cells in zip(*columns, strict=True)]


def _with_leading_zeros(sheet: Sheet, position: int) -> list[str]:
    """The column's cells. A count of milliseconds or microseconds becomes the decimals of a second, which %f reads."""
    role = names.role(sheet.names[position])
    if role not in names.MILLISECOND | names.MICROSECOND:
        return sheet.column(position)
    digits = 3 if role in names.MILLISECOND else 6
    return [cell.removesuffix(".0").zfill(digits) for cell in sheet.column(position)]


def _without_ends(cells: list[str], sheet: Sheet) -> list[str]:
    if (starts := interval_starts(cells)) is None:
        return cells
    sheet.notes.append("Dated each interval by its start.")
    return starts


def _put_together(
    sheet: Sheet, parts: list[TimePart], numerals: Numerals, order: str | None
) -> tuple[list[str], str | None]:
    """The whole times as text, and the order of day and month in which the file has its dates."""
    columns = []
    directives = []
    for position, kind in parts:
        if kind == "date":
            days = read_dates(sheet.column(position), order, sheet.line, SET_A_FORMAT)
            order = days.order
            columns.append(np.datetime_as_string(days.local, "D").tolist())
        elif kind == "year":
            columns.append(_with_centuries(_as_digits(sheet, position, numerals), sheet))
        elif KINDS[kind].directive:
            columns.append(_as_digits(sheet, position, numerals))
        directives.append(KINDS[kind].directive)
    cells = TimeFormat(" ".join(directives).strip()).to_iso(_joined(columns), sheet.line)
    if clocks := [sheet.column(part.position) for part in parts if not KINDS[part.kind].directive]:
        cells = _joined([[cell.partition("T")[0] for cell in cells], *clocks])
    elif parts[-1].kind in ("month", "day", "day of year", "quarter"):  # a day has no zone to convert from
        cells = [cell.removesuffix("T00:00:00") for cell in cells]
    return cells, order


def _with_centuries(years: list[str], sheet: Sheet) -> list[str]:
    if all(len(year) != 2 for year in years):
        return years
    sheet.notes.append("Took years of two digits for 1969 to 2068.")
    return [("19" if year >= "69" else "20") + year if len(year) == 2 else year for year in years]


def _read_numbers(sheet: Sheet, position: int, numerals: Numerals, options: Options) -> Times:
    name = sheet.names[position] or "time"
    cells = sheet.column(position)
    for index, cell in enumerate(cells):
        if not is_number(cell):
            raise InputError(f"{sheet.line(index)}: {name} {quote(cell)} is not a number; correct or delete the row")
    numbers = numerals.read(cells, sheet.place(position))
    length = options.step_length
    if length is not None and are_decimal_years(numbers, name, length.unit):
        return Times(name, decimal_years.to_dates(numbers, length, sheet.line), sheet.line)
    if names.role(name) not in names.STEP:
        if length is None or length.unit != "number":
            _check_no_digits_of_dates(cells, name, sheet)
        if are_hhmm(sheet, position):
            _check_no_clock(numbers, name, sheet)
    return Times(name, whole_if_possible(numbers), sheet.line)


def _check_no_digits_of_dates(cells: list[str], name: str, sheet: Sheet) -> None:
    """Name the formats in which all these numbers are dates. As numbers, they would jump at the end of a month."""
    fitting = []
    for text, form in _DATES_IN_DIGITS.items():
        if all(map(re.compile(form).fullmatch, cells)) and ("%y" not in text or names.role(name) == "date"):
            with suppress(InputError):
                TimeFormat(text).to_iso(cells, sheet.line)
                fitting.append(text)
    if fitting:
        raise OptionNeeded(
            f"{sheet.line(0)}: {name} {cells[0]} may be a date; if so, set time_format to {' or '.join(fitting)}. "
            "If it is a number, set step_length to a number too",
            "time_format",
            *fitting,
        )


def _check_no_clock(numbers: np.ndarray, name: str, sheet: Sheet) -> None:
    """As numbers, 1159 and 1200 are 41 apart. Times that are evenly spaced only as a clock's are refused."""
    distinct = np.unique(numbers)
    gaps = np.diff(distinct)
    gaps_in_minutes = np.diff(distinct // 100 * 60 + distinct % 100)
    is_even_as_a_clock = len(gaps) > 2 and np.ptp(gaps_in_minutes) == 0
    is_named_a_clock = names.is_clock(name) and names.role(name) not in names.TIME | names.HOUR
    if len(gaps) and np.ptp(gaps) > 0 and np.ptp(distinct // 100) > 0 and (is_even_as_a_clock or is_named_a_clock):
        raise InputError(
            f"{sheet.header_place}: {quote(name)} holds a clock such as {distinct[-1]:04.0f}, which as a number jumps "
            "at each hour; set time_column to a list of the date's columns and this one, and step_length to a "
            "duration. If the file has no date, set time_format to %H%M, and start to the date"
        )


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


def whole_if_possible(times: np.ndarray) -> np.ndarray:
    return times.astype(np.int64) if ((times % 1 == 0) & (np.abs(times) < 2**53)).all() else times


def _as_digits(sheet: Sheet, position: int, numerals: Numerals) -> list[str]:
    """NumPy writes a year as 2024.0 or 2.024e+03."""
    cells = sheet.column(position)
    if all(cell.isdigit() or not is_number(cell) for cell in set(cells)):
        return cells
    return [f"{number:.15g}" for number in numerals.read(cells, sheet.place(position))]


def _are_numbers(cells: list[str], name: str, options: Options) -> bool:
    """2024 and 20240131 can be either; as a number, the second would jump at the end of the month."""
    if names.role(name) in names.STEP:
        return True
    if not is_number(cells[0]):
        return sum(map(is_number, cells[:100])) > len(cells[:100]) / 2
    length = options.step_length
    if all(map(COMPACT_DATE.fullmatch, cells)):
        return length is not None and length.unit == "number" and names.role(name) != "date"
    yearly = length is not None and length.unit == "months" and names.role(name) in ("year", "date", "time")
    return not (yearly and all(re.fullmatch(r"\d{4}", cell) for cell in cells))
