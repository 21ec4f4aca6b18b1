"""From text to rows of cells that remember their line."""

import csv
import re
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

from torchdarn.errors import InputError
from torchdarn.files import limits

SEPARATORS = "\t;,| "


class Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def is_comment(self) -> bool:
        """Only with a space after the sign: #N/A and #3 are data."""
        return self.cells[0] == "#" or self.cells[0].startswith(("# ", "##"))

    @property
    def names(self) -> list[str]:
        """The cells as a header, which NumPy writes as a comment."""
        cells = self.cells[1:] if self.cells[0] == "#" else [self.cells[0].removeprefix("# "), *self.cells[1:]]
        while cells and not cells[-1]:
            cells.pop()
        return [" ".join(cell.split()) for cell in cells]


def split_rows(text: str, separator: str, first_line: int = 1, strict: bool = True) -> Iterator[Row]:
    """The rows from `first_line` on, without the empty lines."""
    lines = (match[0] for match in islice(re.finditer(r".*\n|.+", text), first_line - 1, None))
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)
    line = first_line
    try:
        for cells in reader:
            if cells:
                yield Row(line, [cell.strip() for cell in cells])
            line = first_line + reader.line_num
    except csv.Error as error:
        if strict:
            raise InputError(f"line {line}: a quote is out of place or a cell too long ({error}); mend it") from None


def head_rows(text: str, separator: str) -> list[Row]:
    """The rows among which a header is looked for. Titles need not be well-formed."""
    rows = (row for row in split_rows(text, separator, strict=False) if any(row.cells))
    return list(islice(rows, limits.HEADER_ROWS + 1))


def check_cell_count(text: str, separator: str) -> None:
    count = text.count("\n") + text.count(separator)
    if separator == " " and count > limits.TEXT_CELLS:
        count = sum(1 for _ in islice(re.finditer(r"\S+|\n(?=\s)", text), limits.TEXT_CELLS + 1))
    if count > limits.TEXT_CELLS:
        raise InputError(f"the file has more cells than the limit of {limits.TEXT_CELLS:,} for text; use NetCDF")


def check_widths(rows: list[Row], width: int, header_place: str) -> None:
    """Empty cells past the last column pass only if every row has them: an unquoted 1,5 also adds a cell."""
    padded = max(width, len(rows[0].cells))
    for row in rows:
        if len(row.cells) != padded or any(row.cells[width:]):
            model, count = header_place, width
            if len(row.cells) == width:
                model, count = f"line {rows[0].line}", padded
            raise InputError(
                f"line {row.line}: {model} has {count} cells, but this has {len(row.cells)}; give each row one for "
                "each column (empty if missing), quote cells that hold the separator, and delete notes"
            )


def name_lines(rows: list[Row]) -> str:
    return f"line {rows[0].line}" if len(rows) == 1 else f"lines {rows[0].line} to {rows[-1].line}"


def counts_rows(cells: list[str]) -> bool:
    """Whether a column is the row index that pandas and R write."""
    return any(set(cells) == {str(first + index) for index in range(len(cells))} for first in (0, 1))
