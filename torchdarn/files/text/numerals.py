"""From cells to numbers, with one decimal mark for the whole file."""

import math
import re
from collections.abc import Iterable, Sequence

import numpy as np

from torchdarn.errors import InputError
from torchdarn.files.source import OptionNeeded, Place, quote

MISSING = frozenset({"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "-nan", "null", "none", "-", "--", "–", "—"})

_SIGNS = {"point": ".", "comma": ","}
_TIDY = str.maketrans({"−": "-", "–": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "’": "'", "d": "e", "D": "e"})
_TIDY |= {code: chr(code - 0xFEE0) for code in range(ord("＋"), ord("９") + 1)}  # full-width digits and signs
_PLAIN = {
    mark: re.compile(rf"[+-]?(?:[0-9]+(?:[{sign}][0-9]*)?|[{sign}][0-9]+)(?:[eE][+-]?[0-9]+)?")
    for mark, sign in _SIGNS.items()
}
_GROUPED = {
    "point": re.compile(r"[+-]?[1-9][0-9]{0,2}([, '])[0-9]{3}(?:\1[0-9]{3})*(?:\.[0-9]*)?"),
    "comma": re.compile(r"[+-]?[1-9][0-9]{0,2}([. '])[0-9]{3}(?:\1[0-9]{3})*(?:,[0-9]*)?"),
}
_EITHER = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")
FLAGS = "*#$†‡"  # no letters: 5k or 3M may be a unit, and 1.o a slip


def _marks_that_fit(cell: str) -> list[str]:
    cell = cell.translate(_TIDY)
    return [mark for mark in _SIGNS if _PLAIN[mark].fullmatch(cell) or _GROUPED[mark].fullmatch(cell)]


def is_number(cell: str) -> bool:
    return bool(_marks_that_fit(cell))


def without_flag(cell: str) -> str:
    """The number in `9.9*`, and nothing for a row of dashes. Other text stays as it is."""
    bare = cell.rstrip(FLAGS + " ")
    if bare.startswith("---") and not bare.strip("-"):
        return ""
    return bare if bare != cell and is_number(bare) else cell


def is_formula(cell: str) -> bool:
    return bool(re.match(r"=[^=]", cell))


def is_value(cell: str) -> bool:
    """Whether the cell is a number, with or without a flag, or a spreadsheet's formula for one."""
    return is_number(without_flag(cell)) or is_formula(cell)


def check_calculated(cell: str, index: int, place: Place) -> None:
    if cell.startswith("=") and is_formula(cell):
        raise InputError(
            f"{place(index)}: the formula {quote(cell)} has no stored value; "
            "open the file in a spreadsheet program, have it calculate, and save it again"
        )


class Numerals:
    """Reads cells as the file writes its numbers. `settable` says whether messages can point to options."""

    def __init__(self, cells: Iterable[str], separator: str, decimal: str | None = None, settable: bool = True) -> None:
        shown = (
            marks[0] for cell in cells if ("." in cell or "," in cell) and len(marks := _marks_that_fit(cell)) == 1
        )
        self.stated, self.settable = decimal is not None, settable
        # Where the comma is the decimal mark, programs separate with semicolons or tabs.
        self.mark = decimal or next(shown, None) or (None if separator in ";\t" else "point")

    def read(self, cells: Sequence[str], place: Place, missing: Sequence[str] | None = None) -> np.ndarray:
        """NaN for the cells that are empty or marked as missing."""
        markers = MISSING | {marker.casefold() for marker in missing or ()}
        plain = (_PLAIN[self.mark] if self.mark else re.compile(r"[+-]?[0-9]+")).fullmatch
        numbers = []
        for index, cell in enumerate(cells):
            if cell.casefold() in markers:
                numbers.append(math.nan)
            elif plain(cell):
                numbers.append(float(cell.replace(",", ".")))
            else:
                numbers.append(self._read_unusual_cell(cell, index, place))
        values = np.array(numbers, dtype=np.float64)
        for index in np.flatnonzero(np.isinf(values))[:1].tolist():
            message = f"{place(index)}: {quote(cells[index])} is not finite; {self._way_out()}"
            raise OptionNeeded(message, "missing", [cells[index]])
        return values

    def _read_unusual_cell(self, cell: str, index: int, place: Place) -> float:
        check_calculated(cell, index, place)
        tidy, mark = cell.translate(_TIDY), self.mark or "point"
        if cell.casefold().lstrip("+-−") in ("inf", "infinity", "∞"):
            return math.inf
        if _EITHER.fullmatch(tidy) and not self.stated and (self.mark is None or _SIGNS[mark] not in tidy):
            fix = "set decimal to point or comma" if self.settable else "save as CSV with commas between, such as 1.5,2"
            message = f"{place(index)}: the mark in {quote(cell)} may set off decimals or thousands; {fix}"
            raise OptionNeeded(message, "decimal", *_SIGNS)
        if grouped := _GROUPED[mark].fullmatch(tidy):
            tidy = tidy.replace(grouped[1], "")
        if _PLAIN[mark].fullmatch(tidy):
            return float(tidy.replace(",", "."))
        if is_number(cell):
            reason = f"decimal is set to {mark}" if self.stated else f"other numbers have a decimal {mark}"
            raise InputError(f"{place(index)}: {quote(cell)} does not fit, as {reason}; use one decimal mark")
        message = f"{place(index)}: {quote(cell)} is not a number; {self._way_out()}"
        raise InputError(message) if re.search(r"\d", cell) else OptionNeeded(message, "missing", [cell])

    def _way_out(self) -> str:
        if not self.settable:
            return "correct it"
        return "correct it, add it to missing if it marks a gap, or set sensors to leave its column out"
