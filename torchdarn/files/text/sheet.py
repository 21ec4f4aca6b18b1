"""A delimited file of observations: its columns, and what was skipped to get at them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import dropwhile

from torchdarn.errors import InputError
from torchdarn.files import names
from torchdarn.files.options import Options
from torchdarn.files.source import Place, quote, quote_all
from torchdarn.files.text import footers, margins
from torchdarn.files.text.headers import Header, any_time_positions, find_header, given_header
from torchdarn.files.text.rows import Row, check_cell_count, check_widths, name_lines, split_rows


@dataclass(frozen=True)
class Sheet:
    separator: str
    header_place: str
    names: list[str]
    rows: list[Row]
    units: list[Row]
    notes: list[str]  # a sentence for each thing that was skipped or stripped; later stages add theirs
    times: list[int]  # the columns that are named as times
    is_time_guessed: bool = field(default=False, kw_only=True)  # from its cells, since no name says which it is

    def column(self, position: int) -> list[str]:
        return [row.cells[position] for row in self.rows]

    def count_distinct(self, positions: Sequence[int]) -> int:
        """How many rows differ in these columns."""
        return len(set(zip(*map(self.column, positions), strict=True)))

    def line(self, index: int) -> str:
        return f"line {self.rows[index].line}"

    def place(self, position: int) -> Place:
        return lambda index: f"{self.line(index)}, column {quote(self.names[position])}"

    def unit(self, position: int) -> str:
        aligned = self.units and len(self.units[0].cells) >= len(self.names)
        return self.units[0].cells[position] if aligned else ""


def read_sheet(text: str, options: Options) -> Sheet:
    text = without_first_lines(text, options.skip_rows)
    if options.columns is None:
        header = find_header(text, options.time_column)
    else:
        header = given_header(text, options.columns, options.time_column)
    separator, width, line = header.separator, len(header.names), header.row.line
    check_cell_count(text, separator)
    every_row, check_quotes = footers.rows_to_the_end(text, separator, max(line, 1))
    rows = [
        row
        for row in every_row
        if any(row.cells) and not row.is_comment and row.cells != header.row.cells  # joined files repeat the header
    ]
    if options.columns is not None:
        rows = list(dropwhile(lambda row: row.cells[0].startswith(("#", "%")) and len(row.cells) != width, rows))
    notes = _notes_on_titles(text, header)
    times = any_time_positions(header.names, options.time_column)
    units = margins.unit_rows(rows, times[0])
    if units:
        notes.append(f"Skipped {name_lines(units)}, with no data: {quote_all(filter(None, units[0].cells))}.")
        repeated = [row.cells for row in units] + [row.cells for row in _titles(text, header)[-1:]]
        rows = [row for row in rows if row.cells not in repeated]
    first = rows[:1]
    rows = footers.without_footer(rows, lambda row: footers.may_be_data(row, first[0], width, times), notes)
    check_quotes(rows)
    rows = _without_remarks(rows, header, notes)
    place = f"line {line}" if line else "columns"
    if not rows:
        raise InputError(f"{place}: there are no rows below the header")
    if len(rows) > 1 and width - 1 in names.months_in(header.names):  # the last year may be unfinished
        rows[-1].cells.extend([""] * (width - len(rows[-1].cells)))
    try:
        check_widths(rows, width, place)
    except InputError as error:
        if len(rows[0].cells) == width:
            raise
        raise InputError(f"{error}; or set skip_rows to the lines above the data, and columns to their names") from None
    return Sheet(separator, place, header.names, rows, units, notes, times)


def without_first_lines(text: str, count: int) -> str:
    """They are left empty, so that the others keep their numbers."""
    if not count:
        return text
    *skipped, rest = text.split("\n", min(count, len(text)))
    if len(skipped) < count or not rest.strip():
        raise InputError(f"skip_rows is {count}, which leaves nothing of the file; lower it")
    return "\n" * count + rest


def _titles(text: str, header: Header) -> list[Row]:
    above = "\n".join(text.split("\n", header.row.line)[: max(header.row.line - 1, 0)])
    rows = split_rows(above, header.separator, strict=False)
    return [row for row in rows if any(row.cells) and not row.cells[0].lower().startswith(("#", "sep="))]


def _notes_on_titles(text: str, header: Header) -> list[str]:
    titles = _titles(text, header)
    return [f"Skipped {name_lines(titles)}, above the header."] if titles else []


def _without_remarks(rows: list[Row], header: Header, notes: list[str]) -> list[Row]:
    width = len(header.names)
    if header.separator == " " and (marked := [row for row in rows if margins.has_remark(row.cells, width)]):
        words = dict.fromkeys(" ".join(row.cells[width:]) for row in marked)
        count = f"line {marked[0].line}" + f" and {len(marked) - 1:,} more" * (len(marked) > 1)
        notes.append(f"Skipped {quote_all(words)} at the end of {count}.")
        rows = [Row(row.line, row.cells[:width]) if margins.has_remark(row.cells, width) else row for row in rows]
    return rows
