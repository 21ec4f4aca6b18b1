"""Columns that loggers and agencies write beside the values. Of numbers, both the name and the cells must say so."""

import re

import numpy as np

from torchdarn.errors import InputError
from torchdarn.files import names
from torchdarn.files.text.numerals import MISSING, Numerals, is_number
from torchdarn.files.text.sheet import Sheet

_COUNTER = re.compile(r"record|(record|rec|row|scan) ?(no|nr|nbr|num|number|id)")
_QUALITY = re.compile(r"(?:(.*?) )??(qc|qa|qf|q?c? ?flags?|quality(?: flag| code)?|qualifiers?|status|cd|code)")
_TIME = re.compile(r"\d\d?:\d\d|\d{4}-\d\d-\d\d|\d\d?([./-])\d\d?\1\d\d")
_MOST_CODES = 10  # more whole numbers than these may be a measurement


def _holds_times(sheet: Sheet, position: int) -> bool:
    """Whether the column has only dates or clocks, such as the ends of intervals or the times of peaks."""
    cells = (row.cells[position] for row in sheet.rows)
    written = (cell for cell in cells if cell.casefold() not in MISSING)
    first = next(written, "")
    return bool(_TIME.match(first)) and all(map(_TIME.match, written))


def kind_of_bookkeeping(sheet: Sheet, position: int) -> str | None:
    role = names.role(sheet.names[position])
    if _holds_times(sheet, position):
        return "another time"
    quality = _QUALITY.fullmatch(role)
    if not (quality or _COUNTER.fullmatch(role) or role in names.DECIMAL_YEAR | names.SITE_NUMBER):
        return None
    cells = sorted({cell for cell in sheet.column(position) if cell.casefold() not in MISSING})
    if role in names.SITE_NUMBER:
        return "the site" if len(cells) == 1 else None
    try:
        numbers = Numerals(cells, ",").read(cells, str)  # no year or code has thousands alone, so 1.000 is one
    except InputError:
        numbers = np.array([np.nan])
    if role in names.DECIMAL_YEAR:
        return "the time again" if cells and ((numbers >= 1000) & (numbers < 3000)).all() else None
    whole = (numbers % 1 == 0).all()
    if not quality:
        rising = whole and cells and np.isin(numbers + 1, numbers).mean() >= 0.5
        return "a record counter" if rising or sheet.unit(position) == "RN" else None
    # "Cd" may be cadmium and "air quality" an index, so numbers are codes only under a name that can be nothing else.
    plain = bool(re.match(r"qc|qf|.*flag", quality[2]))
    owned = quality[2] != "cd" and quality[1] in map(names.role, filter(None, sheet.names))
    text = not all(map(is_number, cells)) and (plain or owned or not any(map(is_number, cells)))
    codes = whole and len(cells) <= _MOST_CODES and (plain or owned or (not cells and bool(sheet.units)))
    return "codes, which are not applied" if text or codes else None
