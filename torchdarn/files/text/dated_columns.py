"""Finding the time by its cells, in a file whose header has no name that is known for one."""

import re

from torchdarn.files import names
from torchdarn.files.source import OptionNeeded, quote_all
from torchdarn.files.text.headers import fits, readings_as_names
from torchdarn.files.text.numerals import is_number
from torchdarn.files.text.rows import SEPARATORS, Row, head_rows
from torchdarn.files.times.dates import COMPACT_DATE, could_be_date
from torchdarn.files.times.intervals import interval_starts

_MOST_COLUMNS = 20  # the time stands near the front
_MOST_ROWS_ABOVE = 5  # the header, and its units


def find_dated_column(text: str) -> str | None:
    """The name of the one column that holds dates, or None if none under a header does."""
    for separator in (separator for separator in SEPARATORS if separator in text):
        rows = head_rows(text, separator)
        lines = text.split("\n", rows[-1].line if rows else 0)
        for index, row in enumerate(rows):
            if row.is_comment:
                continue
            if not any(map(is_number, row.cells)):
                if sum(map(_is_date, row.cells[:_MOST_COLUMNS])) > 2:  # the dates are in the header
                    return None
                continue
            above = rows[max(index - _MOST_ROWS_ABOVE, 0) : index]
            headers = [header for one in above for header in readings_as_names(one, lines[one.line - 1], separator)]
            for header in headers:
                if len(header) > 1 and fits(row.cells, len(header), separator):
                    dated = _dated_names(header, rows[index : index + 2])
                    if len(dated) > 1:
                        message = f"each of {quote_all(dated)} may be the time; set time_column to one"
                        raise OptionNeeded(f"line {row.line}: {message}", "time_column", *dated)
                    if dated:
                        return dated[0]
    return None


def _dated_names(header: list[str], rows: list[Row]) -> list[str]:
    if any(_is_date(name) for name in header[:_MOST_COLUMNS]):
        return []
    has_months = bool(names.months_in(header))
    has_years = sum(map(could_be_date, header[:_MOST_COLUMNS])) > 1  # then a later column of dates is only a label
    dated = []
    for position, name in enumerate(header[: 1 if has_years else _MOST_COLUMNS]):
        cells = [row.cells[position] for row in rows if position < len(row.cells)]
        # A station's number may look like 20100101 too.
        is_no_label = len(set(cells)) > 1 or re.search("dat|yyyy|time", name, re.IGNORECASE)
        are_compact = is_no_label and all(map(COMPACT_DATE.fullmatch, cells))
        is_year = has_months and position == 0 and re.fullmatch(r"[12]\d{3}", cells[0])
        if not is_number(name) and (_is_date(cells[0]) or are_compact or is_year):
            dated.append(name)
    return dated


def _is_date(cell: str) -> bool:
    start = (interval_starts([cell]) or [cell])[0]
    return not is_number(cell) and could_be_date(start)
