"""A delimited file of observations: its separator, header and columns."""

import re
from dataclasses import dataclass

from torchdarn.errors import InputError
from torchdarn.files import limits, names
from torchdarn.files.numerals import is_number
from torchdarn.files.rows import (
    SEPARATORS,
    Row,
    check_cell_count,
    check_widths,
    head_rows,
    split_rows,
)
from torchdarn.files.source import Place, listed, quoted

_TIME_LIKE = re.compile(r"[+\-−]?[.,]?\d|([A-Za-z]{3,9}[ ,.-]+){1,2}\d")


@dataclass(frozen=True)
class Sheet:
    separator: str
    header_line: int
    names: list[str]
    rows: list[Row]

    def column(self, position: int) -> list[str]:
        return [row.cells[position] for row in self.rows]

    def line(self, index: int) -> str:
        return f"line {self.rows[index].line}"

    def place(self, position: int) -> Place:
        return lambda index: f"{self.line(index)}, column {quoted(self.names[position])}"


def time_positions(header: list[str], time_column: str | None) -> list[int]:
    """The columns that may hold the time. A `t` counts only in front, where it is no temperature."""
    if time_column is not None:
        return [index for index, name in enumerate(header) if names.folded(name) == names.folded(time_column)]
    roles = [names.role(name) for name in header]
    first = next((index for index, name in enumerate(header) if name), 0)
    named = [index for index, role in enumerate(roles) if role in names.TIME]
    return named or ([first] if roles[first : first + 1] == ["t"] else [])


def read_sheet(text: str, time_column: str | None) -> Sheet:
    separator, header = _find_header(text, time_column)
    check_cell_count(text, separator)
    rows = [
        row
        for row in split_rows(text, separator, header.line)
        if any(row.cells) and not row.is_comment and row.cells != header.cells  # joined files repeat the header
    ]
    if not rows:
        raise InputError(f"line {header.line}: there are no rows below the header")
    check_widths(rows, len(header.names), header.line)
    return Sheet(separator, header.line, header.names, rows)


def _find_header(text: str, time_column: str | None) -> tuple[str, Row]:
    """The row that names a time column and looks most like the head of the rows below it."""
    best: tuple[tuple[bool, ...], str, Row, list[Row]] | None = None
    tried = [separator for separator in SEPARATORS if separator in text]
    for separator in tried:
        rows = head_rows(text, separator)
        for index, row in enumerate(rows):
            header = row.names if not is_number(row.cells[0]) else []
            if len(header) < 2 or not (positions := time_positions(header, time_column)):
                continue
            below = next((later.cells for later in rows[index + 1 :] if not later.is_comment), [])
            timed = len(below) > positions[0] and bool(_TIME_LIKE.match(below[positions[0]]))
            fits = len(below) >= len(header) and not any(below[len(header) :])
            score = (timed and fits, separator != " ", timed, not row.is_comment, fits)
            if best is None or score > best[0]:
                best = score, separator, row, rows[:index]
        if best and best[0][0]:
            break
    if best is None:
        raise InputError(_no_header(text, time_column))
    _, separator, found, above = best
    for row in above:
        if len(row.cells) == len(found.cells) and _TIME_LIKE.match(row.cells[0]) and any(map(is_number, row.cells[1:])):
            raise InputError(f"line {row.line}: data above the header of line {found.line}; move or delete it")
    return separator, found


def _no_header(text: str, time_column: str | None) -> str:
    rows = (row for separator in SEPARATORS[:-1] for row in head_rows(text, separator)[:10])
    widest = max(rows, key=lambda row: len(row.cells), default=Row(1, []))
    wanted = f"time_column {quoted(time_column)}" if time_column else "a column step, time or date"
    return (
        f"no header in the first {limits.HEADER_ROWS} rows has {wanted} and a column of values "
        f"(line {widest.line} has {listed(widest.cells)}); add a header, or set time_column to the time's column"
    )
