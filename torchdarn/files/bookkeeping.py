"""Columns that loggers and agencies write beside the values. Both the name and the cells must say so."""

import re

from torchdarn.files import names
from torchdarn.files.numerals import MISSING, is_number
from torchdarn.files.sheet import Sheet

_COUNTER = re.compile(r"record|(record|rec|row|scan) ?(no|nr|nbr|num|number|id)")
_QUALITY = re.compile(r"(?:(.*?) )??(qc|qa|qf|q?c? ?flags?|quality(?: flag| code)?|qualifiers?|status|cd|code)")
_MOST_CODES = 10  # more whole numbers than these may be a measurement


def kind_of_bookkeeping(sheet: Sheet, position: int) -> str | None:
    role = names.role(sheet.names[position])
    quality = _QUALITY.fullmatch(role)
    if not (quality or _COUNTER.fullmatch(role) or role in names.DECIMAL_YEAR | names.SITE_NUMBER):
        return None
    cells = {cell for cell in sheet.column(position) if cell.casefold() not in MISSING}
    if role in names.DECIMAL_YEAR:
        return "the time again" if cells and all(re.fullmatch(r"\d{4}([.,]\d*)?", cell) for cell in cells) else None
    if role in names.SITE_NUMBER:
        return "the site" if len(cells) == 1 else None
    whole = all(re.fullmatch(r"-?[0-9]{1,18}", cell) for cell in cells)
    if not quality:
        counts = {int(cell) for cell in cells} if whole else set()
        rising = 2 * sum(count + 1 in counts for count in counts) >= len(counts) > 0
        return "a record counter" if rising or sheet.unit(position) == "RN" else None
    # "Cd" may be cadmium and "air quality" an index, so numbers are codes only under a name that can be nothing else.
    plain = bool(re.match(r"qc|qf|.*flag", quality[2]))
    owned = quality[2] != "cd" and quality[1] in map(names.role, filter(None, sheet.names))
    text = not all(map(is_number, cells)) and (plain or owned or not any(map(is_number, cells)))
    codes = whole and len(cells) <= _MOST_CODES and (plain or owned or (not cells and bool(sheet.units)))
    return "codes, which are not applied" if text or codes else None
