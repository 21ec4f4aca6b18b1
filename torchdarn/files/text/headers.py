"""Finding the header of a delimited file, and with it the separator."""

import re
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

from torchdarn.errors import InputError
from torchdarn.files import limits, names
from torchdarn.files.source import quote_all
from torchdarn.files.text.margins import TIME_LIKE, has_remark, unit_rows
from torchdarn.files.text.numerals import is_number
from torchdarn.files.text.rows import SEPARATORS, Row, head_rows
from torchdarn.files.times.dates import could_be_date

_COMMENT_MARK = re.compile(r"\s*(?:#|%|!|//)+\s*(?:[\w ]+:\s+)?")  # with a label, as in "# Columns: "
_QUOTED_CELL = re.compile(r'[,;|]"')  # a line that has one is not separated by spaces
_UNIT = re.compile(r".*[/%°^].*|[(\[].*|[dD]eg.*|[mck]?m|ft|s|sec|[KCF]|[hk]?Pa|mb|pp[mb]|m?V|days|hours")


class NoHeader(InputError):
    """No row names a column of times."""


class Header(NamedTuple):
    separator: str
    row: Row  # without cells, and above the first line, if the user gave the names
    names: list[str]


def time_positions(header: list[str], time_column: list[str] | None) -> list[int]:
    """The columns that may hold the time. A `t` counts only in front, where it is no temperature."""
    if time_column is not None:
        folded = [names.fold_name(name) for name in header]
        wanted = [names.fold_name(name) for name in time_column]
        return [folded.index(name) for name in wanted] if set(wanted) <= set(folded) else []
    roles = [names.role(name) for name in header]
    first = next((index for index, name in enumerate(header) if name), 0)
    named = [index for index, role in enumerate(roles) if role in names.TIME]
    return named or ([first] if roles[first : first + 1] == ["t"] else [])


def any_time_positions(header: list[str], time_column: list[str] | None) -> list[int]:
    """As `time_positions`, or else the columns whose names mean a time only where no other does."""
    if (found := time_positions(header, time_column)) or time_column is not None:
        return found
    years = [index for index, name in enumerate(header) if names.role(name) in names.DECIMAL_YEAR | names.SHORT_YEAR]
    starts = [index for index, name in enumerate(header) if names.role(name) in names.INTERVAL_START]
    return names.calendar_run(header) or years or starts


def given_header(text: str, columns: list[str], time_column: list[str] | None) -> Header:
    """The separator is the one that gives most rows a cell for each of the user's names."""
    if time_column is not None:
        names.find(time_column, columns, "time_column")
    elif not any_time_positions(columns, None):
        raise InputError(f"none of columns ({quote_all(columns)}) is step, time, date or year; set time_column to one")
    heads = {separator: head_rows(text, separator) for separator in SEPARATORS}
    fitting = {
        separator: sum(fits(row.cells, len(columns), separator) for row in rows if not row.is_comment)
        for separator, rows in heads.items()
    }
    separator = max(fitting, key=fitting.__getitem__)
    if not fitting[separator]:
        row = _widest_in_numbers(text)
        raise InputError(
            f"columns has {len(columns)} names, but line {row.line} has {len(row.cells)} cells; name each column"
        )
    return Header(separator, Row(0, []), columns)


def find_header(text: str, time_column: list[str] | None) -> Header:
    heads = {separator: head_rows(text, separator) for separator in SEPARATORS if separator in text}
    if " " in heads:
        pairs = pairwise(heads.get("\t", []))
        tabbed = {row.line for row, below in pairs if row.cells[0] == "#" and len(row.cells) == len(below.cells) > 2}
        unquoted = [row for row in heads[" "] if not _QUOTED_CELL.search(" ".join(row.cells))]
        heads[" "] = [row for row in unquoted if row.line not in tabbed]
    header, certain = _plain_header(heads, time_column)
    if header is None or not certain or _are_units(header.names, time_column):
        other = _agency_header(text, heads, time_column)
        if other and (header is None or not certain or _names_the_units(other, header, time_column)):
            header = other
        elif header and not certain and _has_other_separator(header, heads):
            header = None  # `Date` is only a word of `Date GMT,Time GMT`
    if header is None:
        raise NoHeader(_explain_missing_header(text, time_column))
    for row in heads[header.separator]:
        alike = row.line < header.row.line and len(row.cells) == len(header.row.cells)
        if alike and TIME_LIKE.match(row.cells[0]) and any(map(is_number, row.cells[1:])):
            raise InputError(
                f"line {row.line}: data above the header of line {header.row.line}; move or delete it, or set skip_rows"
            )
    return header


def _has_other_separator(header: Header, heads: dict[str, list[Row]]) -> bool:
    """Whether the header's line and the one below it split alike only at another separator than the header's."""
    fitting = set()
    for separator in heads.keys() - {" "}:
        widths = [len(row.cells) for row in heads[separator] if row.line >= header.row.line]
        if len(widths) > 1 and widths[0] == widths[1] > 1:
            fitting.add(separator)
    return bool(fitting) and header.separator not in fitting


def _plain_header(heads: dict[str, list[Row]], time_column: list[str] | None) -> tuple[Header | None, bool]:
    """The row that names a time column and looks most like the head of the rows below it, and whether they fit it."""
    best: tuple[tuple[bool, ...], Header] | None = None
    for separator, rows in heads.items():
        for index, row in enumerate(rows):
            header = row.names if not is_number(row.cells[0]) else []
            if len(header) < 2 or not (positions := time_positions(header, time_column)):
                continue
            below = next((later.cells for later in rows[index + 1 :] if not later.is_comment), [])
            timed = len(below) > positions[0] and bool(TIME_LIKE.match(below[positions[0]]))
            is_as_wide = len(below) >= len(header) and not any(below[len(header) :])
            if row.cells[0] == "#" and separator != " " and len(below) == len(row.cells):
                shifted = below[positions[0] + 1]  # the time, if the sign names a column
                is_as_wide = is_as_wide and (is_number(shifted) or not could_be_date(shifted))
            score = (timed and is_as_wide, separator != " ", timed, not row.is_comment, is_as_wide)
            if best is None or score > best[0]:
                best = score, Header(separator, row, header)
        if best and best[0][0]:
            break
    return (best[1], best[0][0]) if best else (None, False)


def _agency_header(text: str, heads: dict[str, list[Row]], time_column: list[str] | None) -> Header | None:
    """The last row of names that fits the data, though units come between, it is a comment, or its times are short."""
    for separator, rows in heads.items():
        lines, found, data_line = text.split("\n", rows[-1].line if rows else 0), [], None
        for index, row in enumerate(rows):
            if row.line == data_line:  # joined files have more headers below
                break
            for header in readings_as_names(row, lines[row.line - 1], separator):
                if len(header) < 2 or is_number(header[0]) or not (times := any_time_positions(header, time_column)):
                    continue
                below = [later for later in rows[index + 1 :] if not later.is_comment]
                first = next(iter(below[len(unit_rows(below, times[0])) :]), None)
                if first and fits(first.cells, len(header), separator) and TIME_LIKE.match(first.cells[times[0]]):
                    found.append(Header(separator, row, header))
                    data_line = first.line
                    break
        if found:
            return max(found, key=lambda header: (not _are_units(header.names, time_column), header.row.line))
    return None


def readings_as_names(row: Row, line: str, separator: str) -> Iterator[list[str]]:
    """The ways to read a line as a header."""
    mark = _COMMENT_MARK.match(line)
    if row.cells[0] == "#" and separator != " " and len(row.names) > 1:
        yield ["#", *row.names]  # the sign names a logger's counter, or begins a comment
        yield row.names
        return
    if not mark:
        yield row.names
    if mark or separator == " ":  # a comment need not use the data's separator, and aligned names may hold a space
        line = line[mark.end() if mark else 0 :].strip()
        for between in (r"[\t;,|]", r"\s+(?![\s(\[])", r"\s{2,}"):
            yield Row(row.line, [name.strip(' "') for name in re.split(between, line)]).names


def fits(cells: list[str], width: int, separator: str) -> bool:
    return (len(cells) >= width and not any(cells[width:])) or (separator == " " and has_remark(cells, width))


def _are_units(header: list[str], time_column: list[str] | None) -> bool:
    times = any_time_positions(header, time_column)
    others = [name for index, name in enumerate(header) if index not in times and name]
    return 2 * sum(bool(_UNIT.fullmatch(names.without_unit(name) or name)) for name in others) > len(others)


def _names_the_units(header: Header, units: Header, time_column: list[str] | None) -> bool:
    """As `time,flow` does above `day,m3/s`, which could pass for a header too."""
    above = header.separator == units.separator and header.row.line + 1 == units.row.line
    return above and not header.row.is_comment and not _are_units(header.names, time_column)


def _widest_in_numbers(text: str) -> Row:
    rows = (row for separator in SEPARATORS for row in head_rows(text, separator) if not row.is_comment)
    return max(rows, key=lambda row: sum(map(is_number, row.cells)), default=Row(1, []))


def _explain_missing_header(text: str, time_column: list[str] | None) -> str:
    rows = (row for separator in SEPARATORS[:-1] for row in head_rows(text, separator)[:10] if not row.is_comment)
    widest = max(rows, key=lambda row: len(row.cells), default=Row(1, []))
    widest = widest if len(widest.cells) > 1 else _widest_in_numbers(text)
    wanted = f"time_column {quote_all(time_column)}" if time_column else "a column step, time or date"
    return (
        f"no header in the first {limits.HEADER_ROWS} rows has {wanted} and a column of values "
        f"(line {widest.line} has {quote_all(widest.cells)}); set time_column to the time's column, "
        "or to a list of its parts with time_format, or columns to a name for each if there is no header"
    )
