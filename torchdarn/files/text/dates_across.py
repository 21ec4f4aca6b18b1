"""A file with a row for each sensor and a column for each date, turned round so that it reads like any other."""

import math
from dataclasses import dataclass
from itertools import pairwise

from torchdarn.errors import InputError
from torchdarn.files.source import Place, quote, quote_all
from torchdarn.files.text import footers
from torchdarn.files.text.numerals import is_number, is_value
from torchdarn.files.text.rows import SEPARATORS, Row, check_cell_count, check_widths, head_rows
from torchdarn.files.text.sheet import Sheet
from torchdarn.files.times.dates import could_be_date

_LEAST_DATES = 2


@dataclass(frozen=True)
class _TurnedSheet(Sheet):
    """Its messages name the lines and columns of the file."""

    lines: list[int]  # of each of its columns

    def line(self, index: int) -> str:
        return f"line {self.lines[0]}, column {quote(self.rows[index].cells[0])}"

    def place(self, position: int) -> Place:
        return lambda index: f"line {self.lines[position]}, column {quote(self.rows[index].cells[0])}"


def _find_dates(header: list[str]) -> range:
    """The columns of the dates, which stand together. Empty if the row is no such header."""
    found = [at for at, cell in enumerate(header) if cell and could_be_date(cell)]
    are_names = not any(
        is_number(cell) for at, cell in enumerate(header) if not found or not found[0] <= at <= found[-1]
    )
    has_labels = len(found) >= _LEAST_DATES and found[-1] + 1 - found[0] < len(header)
    return range(found[0], found[-1] + 1) if has_labels and are_names else range(0)


def _is_text(cells: list[str]) -> bool:
    """Mostly, so that one odd latitude does not rename every sensor."""
    return 2 * sum(not is_number(cell) for cell in cells if cell) > sum(map(bool, cells))


def _may_be_data(row: Row, dates: range, is_after_a_gap: bool) -> bool:
    """A sensor with no values has all its cells. So has a workbook's footer, but an empty line sets that off."""
    if any(map(is_value, row.cells[dates.start : dates.stop])):
        return True
    return len(row.cells) >= dates.stop and not is_after_a_gap


def turn_dates_down(text: str) -> Sheet | None:
    """None if no row is a header of labels and dates. A sensor is named by those of its labels that are text."""
    for separator in SEPARATORS:
        header = next(
            (row for row in head_rows(text, separator) if not row.is_comment and _find_dates(row.names)), None
        )
        if header is not None:
            break
    else:
        return None
    check_cell_count(text, separator)
    dates, width = _find_dates(header.names), len(header.names)
    every_row, check_quotes = footers.rows_to_the_end(text, separator, header.line)
    rows = [row for row in every_row if any(row.cells) and not row.is_comment and row.cells != header.cells]
    notes = [f"Read each row as a sensor, since the dates are in the header, on line {header.line}."]
    gaps = [later.line for earlier, later in pairwise(rows) if later.line > earlier.line + 1]
    first_gap = gaps[0] if gaps else math.inf
    rows = footers.without_footer(rows, lambda row: _may_be_data(row, dates, row.line >= first_gap), notes)
    check_quotes(rows)
    if not rows:
        raise InputError(f"line {header.line}: there are no rows below the header")
    check_widths(rows, width, f"line {header.line}")
    beside = range(dates.start) or range(dates.stop, width)  # remarks after the dates name nothing
    labels = [at for at in beside if _is_text([row.cells[at] for row in rows])] or [beside[0]]
    if len(rows) > 1 and not any(rows[0].cells[at] for at in labels) and not any(map(is_number, rows[0].cells)):
        rows = rows[1:]  # of units
    sensors = [", ".join(filter(None, (row.cells[at] for at in labels))) for row in rows]
    if others := [header.names[at] for at in range(width) if at not in dates and at not in labels]:
        notes.append(f"Left out {quote_all(others)}.")
    turned = [Row(header.line, [header.names[at], *(row.cells[at] for row in rows)]) for at in dates]
    lines = [header.line, *(row.line for row in rows)]
    return _TurnedSheet(separator, f"line {header.line}", ["date", *sensors], turned, [], notes, [0], lines)
