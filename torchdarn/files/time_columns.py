"""The times of a delimited file, from one column or from several."""

import re

import numpy as np

from torchdarn.errors import InputError
from torchdarn.files import names
from torchdarn.files.dates import read_dates
from torchdarn.files.numerals import MISSING, Numerals, is_number
from torchdarn.files.options import Options
from torchdarn.files.sheet import Sheet, time_positions
from torchdarn.files.source import listed, quoted
from torchdarn.files.steps import Times

_COMPACT_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(\d\d){0,3}")


def choose_time_columns(sheet: Sheet, options: Options) -> list[int]:
    if options.time_column is not None:
        return names.find([options.time_column], sheet.names, "time_column")
    positions = time_positions(sheet.names, None)
    by_role = {names.role(sheet.names[position]): position for position in positions}
    if len(positions) == 1:
        return positions
    if len(by_role) == len(positions):
        if set(by_role) == {"date", "time"} and ":" in sheet.rows[0].cells[by_role["time"]]:
            return [by_role["date"], by_role["time"]]
        if set(by_role) == set(names.CALENDAR[: len(positions)]):
            return [by_role[role] for role in names.CALENDAR[: len(positions)]]
    found = listed(sheet.names[position] for position in positions)
    raise InputError(f"line {sheet.header_line}: each of {found} may be the time; set time_column to one")


def read_times(sheet: Sheet, positions: list[int], numerals: Numerals, options: Options) -> Times:
    columns, name = [sheet.column(position) for position in positions], sheet.names[positions[0]]
    for position, column in zip(positions, columns, strict=True):
        for index, cell in enumerate(column):
            if cell.casefold() in MISSING:
                raise InputError(f"{sheet.place(position)(index)}: the time is missing; fill it in or delete the row")
    cells = columns[0]
    if len(columns) > 1:
        joined = _from_parts if names.role(name) == "year" else " ".join
        cells, name = [joined(parts) for parts in zip(*columns, strict=True)], "time"
    elif _are_numbers(cells, name, options):
        for index, cell in enumerate(cells):
            if not is_number(cell):
                raise InputError(
                    f"{sheet.line(index)}: {name} {quoted(cell)} is not a number; correct or delete the row"
                )
        return Times(name, whole_if_possible(numerals.read(cells, sheet.place(positions[0]))), sheet.line)
    dates = read_dates(cells, options.date_order, sheet.line)
    return Times(name, dates.moments, sheet.line, dates)


def whole_if_possible(times: np.ndarray) -> np.ndarray:
    return times.astype(np.int64) if ((times % 1 == 0) & (np.abs(times) < 2**53)).all() else times


def _from_parts(parts: tuple[str, ...]) -> str:
    clock = [part.zfill(2) for part in parts[3:]] + ["00"] * (len(parts) == 4)
    return f"{'-'.join(parts[:3])} {':'.join(clock)}".strip()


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
