"""The lines below a table's data, such as a legend, a source or totals."""

import re
from collections.abc import Callable, Sequence

from torchdarn.errors import InputError
from torchdarn.files.source import quote
from torchdarn.files.text.numerals import MISSING, is_value
from torchdarn.files.text.rows import Row, name_lines, split_rows
from torchdarn.files.times.dates import could_be_date

_YEARS = re.compile(r"(18|19|20)\d\d[-–](18|19|20)\d\d")


def rows_to_the_end(text: str, separator: str, first_line: int) -> tuple[list[Row], Callable[[list[Row]], None]]:
    """All rows from this line on, and a check to call with those that are data: only a footer may misplace a quote."""
    rows: list[Row] = []
    try:
        rows.extend(split_rows(text, separator, first_line))
    except InputError as error:
        fault = error
    else:
        return rows, lambda _: None
    last_sound = rows[-1].line if rows else first_line - 1
    unquoted = split_rows(text.replace('"', ""), separator, last_sound + 1, strict=False)

    def check(data: list[Row]) -> None:
        if not data or data[-1].line > last_sound:
            raise fault

    return [*rows, *unquoted], check


def without_footer(rows: list[Row], is_data: Callable[[Row], bool], notes: list[str]) -> list[Row]:
    """The rows up to the last that is data. A note says what was skipped."""
    end = len(rows)
    while end and not is_data(rows[end - 1]):
        end -= 1
    if footer := rows[end:]:
        notes.append(f"Skipped {name_lines(footer)}, below the data: {quote(' '.join(footer[0].names))}.")
    return rows[:end]


def _shape(cell: str) -> str:
    return re.sub(r"[^\W\d]+", "a", re.sub(r"\d+", "9", cell))


def _is_like(cell: str, time: str) -> bool:
    """Whether the cell is written like this time, or like the beginning of it in a file that was cut off."""
    if not re.search(r"\d", cell):
        return False
    return is_value(cell) or _shape(time).startswith(_shape(cell)) or could_be_date(cell)


def may_be_data(row: Row, first: Row, width: int, times: Sequence[int]) -> bool:
    """Whether a row at the end belongs to the table that begins with `first`. A damaged row does, and is refused."""
    fits = len(row.names) <= width <= len(row.cells)
    numbered = [at for at in times if at < len(first.cells) and re.search(r"\d", first.cells[at])]
    if not numbered:
        return fits or bool(re.search(r"\d", " ".join(row.cells)))
    position = numbered[0]
    time = row.cells[position] if position < len(row.cells) else ""
    others = [cell for at, cell in enumerate(row.cells) if at != position and cell.casefold() not in MISSING]
    has_values = any(map(is_value, others))
    if time.casefold() in MISSING:
        return has_values
    if _YEARS.fullmatch(time) and not _YEARS.fullmatch(first.cells[position]):  # a row of their means
        return False
    if _is_like(time, first.cells[position]):
        is_prose = bool(others) and not has_values and not fits
        return not is_prose
    is_mistyped = re.search(r"\d", time) and not re.match(r"[^\W\d]{3}", time)
    return bool(fits and has_values and is_mistyped)
