"""A delimited file that is only numbers, perhaps under a title and a header."""

import re
from itertools import pairwise
from pathlib import Path

import numpy as np

from torchdarn.errors import InputError
from torchdarn.files.source import Place
from torchdarn.files.text.decoding import read_text
from torchdarn.files.text.numerals import MISSING, Numerals, is_number
from torchdarn.files.text.rows import (
    Row,
    check_cell_count,
    check_widths,
    counts_rows,
    head_rows,
    split_rows,
)

# Wider than a number, so that a first row with a slip in it is refused and not taken for the header.
_DATA_LIKE = re.compile(r"[+\-−]?([.,]?\d(?!.*[^\W\d]{3})|inf(inity)?$)", re.IGNORECASE)


def read_grid(file: Path, allow_nan: bool) -> tuple[np.ndarray, list[str] | None, Place]:
    text = read_text(file)
    separator = _detect_separator(text.content)
    check_cell_count(text.content, separator)
    above, first = _find_start(head_rows(text.content, separator))
    rows = _data_rows(list(split_rows(text.content, separator, first.line)), allow_nan)
    width = max(len(row.names) for row in rows)
    header = _find_header(above, rows, width, separator)
    names = None if header is None else header.names
    # With no header, an empty last column is only a trailing separator, unless values may be missing.
    width = len(names) if names else len(first.cells) if allow_nan else min(width, len(first.cells))
    check_widths(rows, width, f"line {(header or first).line}")
    _check_first_row(above, header, rows, separator)
    skipped = int(names is not None and _labels_rows(names[0], [row.cells[0] for row in rows]) and width > 1)
    cells = [cell for row in rows for cell in row.cells[skipped:width]]

    def place(index: int) -> str:
        row, column = divmod(index, width - skipped)
        return f"line {rows[row].line}, column {column + skipped + 1}"

    array = Numerals(cells, separator, settable=False).read(cells, place).reshape(len(rows), -1)
    text.check_names(names or ())
    return array, None if names is None else names[skipped:], place


def _detect_separator(text: str) -> str:
    """Told from the last line with a digit, which is no title."""
    lines = reversed(text.rstrip()[-(10**6) :].split("\n"))
    last = next((line for line in lines if re.search(r"\d", line) and not line.startswith("# ")), "")
    bare = re.sub(r'"[^"]*"', "0", last).strip(" ")
    return next((separator for separator in "\t;|, " if separator in bare), ",")


def _find_start(rows: list[Row]) -> tuple[list[Row], Row]:
    for index, row in enumerate(rows):
        numbered = len(row.cells) > 1 and not row.cells[0] and counts_rows(row.cells[1:])  # pandas' header ",0,1,2"
        if row.is_comment or (numbered and counts_rows([later.cells[0] for later in rows[index + 1 :]])):
            continue
        if any(map(_DATA_LIKE.match, row.cells)) or all(cell.casefold() in MISSING for cell in row.cells):
            return rows[:index], row
    raise InputError("there are no rows of numbers")


def _data_rows(rows: list[Row], allow_nan: bool) -> list[Row]:
    """Blank rows go, unless they may be missing values: pandas writes a row of NaN as separators alone."""
    while not any(rows[-1].cells) or rows[-1].is_comment:
        rows.pop()
    width = len(rows[0].cells)
    for row, following in pairwise(rows if width == 1 else []):
        if following.line > row.line + 1:
            raise InputError(f"line {row.line + 1}: in a single column, a blank may be a lost value; fill or delete it")
    kept = allow_nan or width == 1
    return [row for row in rows if not row.is_comment and (any(row.cells) or (kept and len(row.cells) == width))]


def _find_header(above: list[Row], rows: list[Row], width: int, separator: str) -> Row | None:
    """The row above the numbers, unless it is a title or a comment."""
    if not above or above[-1].cells[0].lower() == "sep=":
        return None
    row = ([row for row in above if not row.is_comment] or above)[-1]
    fits = width <= len(row.names) <= len(rows[0].cells)
    # Single words right above the numbers are a header even if they are too few or too many, which is then refused.
    words = len(row.names) > 1 and not any(" " in name for name in row.names) and row.line + 1 == rows[0].line
    return row if fits or (words and not row.is_comment and separator != " ") else None


def _labels_rows(name: str, cells: list[str]) -> bool:
    return not name and (counts_rows(cells) or not any(map(is_number, cells)))


def _check_first_row(above: list[Row], header: Row | None, rows: list[Row], separator: str) -> None:
    if header is not None:
        return
    first = rows[0]
    numbered = first.cells == [str(index) for index in range(len(first.cells))]
    below = [cell for row in rows[1:] for cell in row.cells] if numbered else []
    if below and not any(cell.lstrip("-").isdigit() for cell in below):
        raise InputError(
            f"line {first.line}: this may be a header that numbers the columns; delete it, or write 0.0 for 0"
        )
    pairs = separator == "," and all(re.fullmatch(r"-?\d+,\d+", ",".join(row.cells)) for row in rows)
    if pairs and (above or any(re.match(r"0\d", row.cells[1]) or row.cells[0] == "-0" for row in rows)):
        raise InputError(
            f"line {first.line}: this may be two columns or one with decimal commas; "
            "name both columns in a header, or use decimal points"
        )
