"""Columns that tell apart rows of one sensor and one time. Without them, different readings would be merged."""

import re

from torchdarn.errors import InputError
from torchdarn.files import names
from torchdarn.files.options import Options
from torchdarn.files.source import OptionNeeded, quote, quote_all
from torchdarn.files.text.numerals import MISSING, is_value
from torchdarn.files.text.sheet import Sheet
from torchdarn.files.text.time_parts import TimePart, is_finer

_PLACE = frozenset({"lat", "latitude", "lon", "long", "longitude", "depth", "level", "altitude", "easting", "northing"})
_REPLICATE = re.compile(r"(rep|repl|replicate|repeat|repetition|sample|trial|run|reading)( ?(no|nr|number|id))?")
_MOST_COLUMNS = 50  # labels stand in front
_BY_CHANCE = 0.25  # if a smaller share of the rows repeats a time, a measurement may count up among them


def check_rows_apart(sheet: Sheet, parts: list[TimePart], keys: list[int], values: list[int], options: Options) -> str:
    """Refuse rows that are equal in the columns `keys`, if they are plainly no repeated readings.

    If they may be, but another column tells them apart, return a sentence that says how to keep them so.
    """
    count = sheet.count_distinct(keys)
    if count == len(sheet.rows):
        return ""
    differing = [
        position
        for position, name in enumerate(sheet.names[:_MOST_COLUMNS])
        if names.role(name) not in names.NOTES
        and not _REPLICATE.fullmatch(names.role(name))
        and values != [position]
        and sheet.count_distinct([*keys, position]) > count
    ]
    texts = [position for position in differing if is_text(sheet, position)]
    places = [position for position in differing if names.role(sheet.names[position]) in _PLACE]
    are_many = count <= (1 - _BY_CHANCE) * len(sheet.rows)
    counters = [position for position in differing if are_many and _counts_up(sheet, keys, position)]
    clocks = [position for position in differing if _is_named_a_time(sheet.names[position])]
    if not (telling := sorted({*texts, *places, *counters, *clocks})):
        return ""
    doubt = (
        f"Rows that share a time differ in {quote_all(sheet.names[position] for position in telling)}. To keep them "
        "apart, set sensor_column to what names a sensor, coordinates to what gives a place, or time_column to a list "
        "of all parts of the time, with time_format."
    )
    if labels := [sheet.names[position] for position in texts if position in values]:
        message = f"{sheet.header_place}: {quote(labels[0])} holds no numbers. {doubt}"
        raise OptionNeeded(message, "sensor_column", labels)
    # Steps shorter than a day, with many rows for each day: a counter among them is the rest of the time.
    needs_finer_times = options.step_length is not None and is_finer(options.step_length, parts[-1].kind)
    has_finer_times = bool(clocks) or (bool(counters) and len(sheet.rows) >= 3 * count)
    if sheet.is_time_guessed or (needs_finer_times and has_finer_times):
        raise InputError(f"{sheet.header_place}: the times repeat. {doubt}")
    return doubt


def _is_named_a_time(name: str) -> bool:
    """Such a column is no part of the time only because some cell does not fit."""
    return (names.is_clock(name) and names.role(name) != "hr") or names.role(name) in names.DAY_OF_YEAR


def is_text(sheet: Sheet, position: int) -> bool:
    """Whether the column has words, and no number."""
    cells = {cell for cell in sheet.column(position) if cell.casefold() not in MISSING}
    return bool(cells) and not any(map(is_value, cells))


def _counts_up(sheet: Sheet, keys: list[int], position: int) -> bool:
    """Whether the column has whole numbers that never fall among rows of the same keys, as a day or a clock does."""
    latest: dict[tuple[str, ...], int] = {}
    for row in sheet.rows:
        cell = row.cells[position]
        key = tuple(row.cells[at] for at in keys)
        if not re.fullmatch(r"[0-9]{1,18}", cell) or int(cell) < latest.get(key, 0):
            return False
        latest[key] = int(cell)
    return True
