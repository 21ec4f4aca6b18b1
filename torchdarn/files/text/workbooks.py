"""An Excel workbook as the text that the other readers take."""

import csv
import io
import re
import zipfile
from collections.abc import Iterator
from datetime import datetime, time, timedelta
from typing import Any

from torchdarn.files import limits, names
from torchdarn.files.source import OptionNeeded, quote_all

_FIRST_DAY = datetime(1899, 12, 31)  # a clock of 24:00 or more is stored as a date, counted from this one


def workbook_as_csv(data: bytes, sheet: str | None) -> str:
    """Each row keeps its number, so that a message's line is the row.

    An error such as #DIV/0! stays that text, and a formula with no stored value stays its own text.
    """
    import pandas

    with pandas.ExcelFile(io.BytesIO(data)) as book:
        title = _choose_sheet(book, sheet)
        if book.engine == "openpyxl":
            rows = list(_rows_with_formulas(book.book[title], data))
        else:
            frame = pandas.read_excel(book, title, header=None, dtype=object, na_filter=False)
            rows = frame.fillna("#VALUE!").to_numpy().tolist()  # pandas gives NaN for any error
    while rows and not rows[-1]:
        rows.pop()
    width = max(map(len, rows), default=0)
    limits.check_shape([len(rows), width])
    clocks = {position for row in rows for position, value in enumerate(row) if isinstance(value, time)}
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    for row in rows:
        cells = [_as_text(value, position in clocks) for position, value in enumerate(row)]
        writer.writerow(cells + [""] * (width - len(cells)))
    return text.getvalue()


def _choose_sheet(book: Any, sheet: str | None) -> str:
    import pandas

    titles = [str(title) for title in book.sheet_names]
    if sheet is not None:
        return titles[names.find([sheet], titles, "sheet")[0]]
    if len(titles) == 1:
        return titles[0]
    heads = {title: pandas.read_excel(book, title, header=None, nrows=limits.HEADER_ROWS) for title in titles}
    filled = [title for title, head in heads.items() if not head.empty]
    if len(filled) > 1:
        message = f"each of the sheets {quote_all(filled)} may hold the values; set sheet to one"
        raise OptionNeeded(message, "sheet", *filled)
    return (filled or titles)[0]


def _rows_with_formulas(stored: Any, data: bytes) -> Iterator[list[object]]:
    """The sheet's stored values, up to the last of each row. A formula that has none stands in its place."""
    stored.reset_dimensions()  # some programs write wrong ones
    formulas, are_stand_ins = _formulas(data, stored.title)
    rows = [list(row) for row in stored.rows]
    if are_stand_ins:  # a library that cannot calculate may store 0 for every formula
        are_stand_ins = all(rows[row][column].value in (0, None) for row, column in formulas)
    for number, row in enumerate(rows):
        values = [cell.value for cell in row]
        for column, cell in enumerate(row if formulas else ()):
            is_empty = cell.value is None and cell.data_type != "str"  # which is a stored text with no letters
            is_unstored = is_empty or (are_stand_ins and cell.value == 0)
            if is_unstored and (number, column) in formulas:
                values[column] = formulas[number, column]
        while values and values[-1] in (None, ""):
            values.pop()
        yield values


def _formulas(data: bytes, title: str) -> tuple[dict[tuple[int, int], str], bool]:
    """The sheet's formulas by row and column, and whether the workbook asks to be calculated when it is opened."""
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        sheets = (archive.read(name) for name in archive.namelist() if name.startswith("xl/worksheets/"))
        if not any(re.search(rb"<(\w+:)?f[ >/]", content) for content in sheets):
            return {}, False
        is_uncalculated = bool(re.search(rb'fullCalcOnLoad="(1|true)"', archive.read("xl/workbook.xml")))
    written = openpyxl.load_workbook(io.BytesIO(data), read_only=True, keep_links=False)[title]
    written.reset_dimensions()
    formulas = {
        (number, column): str(getattr(cell.value, "text", cell.value))  # an array's formula is an object
        for number, row in enumerate(written.rows)
        for column, cell in enumerate(row)
        if cell.data_type == "f"
    }
    return formulas, is_uncalculated


def _as_text(value: object, is_among_clocks: bool) -> str:
    if isinstance(value, datetime) and is_among_clocks and value.year <= 1900:
        value = max(value - _FIRST_DAY, value - datetime.combine(value, time()))
    if isinstance(value, timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:02.0f}:{minutes % 60:02.0f}:{seconds:06.3f}".removesuffix(".000")
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return "" if value is None else str(value)
