"""What stands around a table's data and is none: rows of units or formats, and remarks after a row."""

import re
from collections.abc import Iterable
from itertools import islice, takewhile

from torchdarn.files.text.numerals import MISSING, is_number, without_flag
from torchdarn.files.text.rows import Row

TIME_LIKE = re.compile(r"[+\-−]?[.,]?\d|([A-Za-z]{3,9}[ ,.-]+){1,2}\d")

_MOST_UNIT_ROWS = 4
_FORMAT = re.compile(r"\d+[sdn]", re.IGNORECASE)  # the width and type of a column in an RDB file


def unit_rows(rows: Iterable[Row], time_position: int) -> list[Row]:
    """The first rows, for as long as they hold neither a time nor a value."""

    def describes(row: Row) -> bool:
        time = "".join(row.cells[time_position : time_position + 1])
        if TIME_LIKE.match(time) and " since " not in time and not _FORMAT.fullmatch(time):
            return False
        numbers = [cell for cell in row.cells if is_number(without_flag(cell))]
        return not numbers or (set(numbers) == {"1"} and sum(map(bool, row.cells)) > len(numbers) + 1)  # 1 is a unit

    return list(takewhile(describes, islice(rows, _MOST_UNIT_ROWS)))


def has_remark(cells: list[str], width: int) -> bool:
    """Whether words such as "Provisional" follow the last number of a row that is aligned by spaces."""
    if len(cells) <= width or cells[width].casefold() in MISSING or not re.match(r"[(#]?([^\W\d]{3}|$)", cells[width]):
        return False
    last = without_flag(cells[width - 1])
    return is_number(last) or last.casefold() in MISSING
