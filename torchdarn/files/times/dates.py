"""From cells to dates, with one order of day and month for the whole file."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np

from torchdarn.errors import InputError
from torchdarn.files.names import MONTHS
from torchdarn.files.source import OptionNeeded, Place, quote

COMPACT_DATE = re.compile(r"[12]\d{3}(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(\d\d){0,3}")
SET_A_FORMAT = ", or set time_format to its form"

_CLOCK = re.compile(
    r"(?:[T_]|,? )(?P<hour>\d\d?)(?::(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?)"
    r" ?(?P<half>[ap]\.?m\.?)? ?(?:(?P<utc>Z|UTC|GMT)?(?P<offset>[+-]\d\d(?::?\d\d)?)?)$",
    re.IGNORECASE,
)
_WEEKDAY = re.compile(r"^(mon|tues?|wed(nes)?|thu(rs)?|fri|sat(ur)?|sun)(day)?\b", re.IGNORECASE)
_QUARTER = re.compile(r"(\d{4})[ :/-]?Q([1-4])|Q([1-4])[ /-](\d{4})", re.IGNORECASE)
_COMPACT = re.compile(r"(\d{4})(\d\d)(\d\d)(?:[T _:]?(\d\d)(\d\d)?(\d\d)?(Z?))?")


class Dates(NamedTuple):
    moments: np.ndarray  # in UTC if they name a zone
    local: np.ndarray  # as written
    order: str | None
    zoned: bool

    @property
    def offset(self) -> bool:
        """Whether any is in a zone other than UTC."""
        return bool((self.moments != self.local).any())


def read_dates(cells: Sequence[str], order: str | None, place: Place, other_way: str = "") -> Dates:
    """`other_way` ends the message for a cell that is no date."""
    first = {cell: index for index, cell in reversed(list(enumerate(cells)))}
    distinct = sorted(first, key=first.__getitem__)
    order = order or _detect_order(distinct)
    parsed: dict[str, datetime] = {}
    for cell in distinct:
        try:
            parsed[cell] = _parse(cell, order)
        except OptionNeeded as error:
            raise OptionNeeded(f"{place(first[cell])}: {quote(cell)} {error}", "date_order", *error.choices) from None
        except (ValueError, OverflowError):
            ordered = f" in the order {order} (date_order)" if order else ""
            raise InputError(
                f"{place(first[cell])}: {quote(cell)} is not a date{ordered}; write it like 2024-01-31 06:00{other_way}"
            ) from None
        if (parsed[cell].tzinfo is None) != (parsed[cells[0]].tzinfo is None):
            raise InputError(f"{place(first[cell])}: some times name a zone and some do not; name it in all or none")
    local = np.array([parsed[cell].replace(tzinfo=None) for cell in cells], dtype="datetime64[us]")
    offsets = np.array([parsed[cell].utcoffset() or 0 for cell in cells], dtype="timedelta64[us]")
    return Dates(local - offsets, local, order, parsed[cells[0]].tzinfo is not None)


def _detect_order(cells: Sequence[str]) -> str | None:
    for cell in cells:
        if match := re.match(r"(\d\d?)[./-] ?(\d\d?)[./-] ?\d{4}", cell):
            left, right = int(match[1]) > 12, int(match[2]) > 12
            if left != right:
                return "dmy" if left else "mdy"
    if all(re.match(r"\d\d?[./-]\d\d?[./-]\d\d(?!\d)", cell) for cell in cells):
        possible = [order for order in ("dmy", "mdy", "ymd") if _all_are_dates(cells, order)]
        return possible[0] if len(possible) == 1 else None
    return None


def _all_are_dates(cells: Sequence[str], order: str) -> bool:
    try:
        return all(_parse(cell, order) for cell in cells)
    except (ValueError, OverflowError):
        return False


def could_be_date(cell: str) -> bool:
    """In any order. A bare number is one only as a year, or as a date written without marks."""
    if cell.isdecimal() and len(cell) == 4:
        return "1000" <= cell < "3000"
    return any(_all_are_dates([cell], order) for order in ("dmy", "mdy", "ymd"))


def _parse(cell: str, order: str | None) -> datetime:
    if re.fullmatch(r"\d{4}-\d\d-\d\d([T ]([01]\d|2[0-3])(:\d\d(:\d\d(\.\d+)?)?)?(Z|[+-]\d\d:\d\d)?)?", cell):
        return datetime.fromisoformat(cell)
    if week := re.fullmatch(r"(\d{4})-?W(\d\d)(?:-?([1-7]))?", cell):
        return datetime.fromisocalendar(int(week[1]), int(week[2]), int(week[3] or 1))
    if quarter := _QUARTER.fullmatch(cell):
        return datetime(int(quarter[1] or quarter[4]), 3 * int(quarter[2] or quarter[3]) - 2, 1)
    if compact := _COMPACT.fullmatch(cell):
        year, month, day, hour, minute, second = (int(part or 0) for part in compact.groups()[:6])
        return datetime(year, month, day, hour, minute, second, tzinfo=UTC if compact[7] else None)
    cell = " ".join(cell.split())
    clock = _CLOCK.search(cell)
    date = datetime(*_calendar_day(cell[: clock.start()] if clock else cell, order))
    if not clock:
        return date
    hour = int(clock["hour"])
    if clock["half"]:
        if not 1 <= hour <= 12:
            raise ValueError(cell)
        hour = hour % 12 + 12 * (clock["half"][0] in "pP")
    rest, zone = f"{clock['minute']}:{clock['second'] or '00'}", clock["offset"] or ("Z" if clock["utc"] else "")
    if hour == 24 and rest == "00:00":  # loggers end the day so
        date, hour = datetime.fromordinal(date.toordinal() + 1), 0
    return datetime.fromisoformat(f"{date.date().isoformat()}T{hour:02}:{rest}{zone}")


def month_number(name: str) -> int:
    """The number of a month, from its English name or at least three letters of it."""
    for number, month in enumerate(MONTHS, 1):
        if month.startswith(name.lower()):
            return number
    raise ValueError(f"{name} is no month in English")


def _calendar_day(text: str, order: str | None) -> tuple[int, int, int]:
    if re.fullmatch(r"[12]\d{7}", text):
        return int(text[:4]), int(text[4:6]), int(text[6:])
    text = re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", _WEEKDAY.sub("", text.lower()))
    parts = re.split(r"[ ,./-]+", text.strip(" ,."))
    if named := [part for part in parts if part.isalpha() and len(part) >= 3]:
        month = month_number(named[0])
        parts.remove(named[0])
        if len(parts) == 1 and len(parts[0]) == 4:
            return int(parts[0]), month, 1
        day, year = parts[::-1] if len(parts[0] if parts else "") == 4 or order == "ymd" else parts
        return _parse_year(year, order), month, int(day)
    if len(parts) == 2 and "." not in text and len(parts[1]) == 4:
        parts.reverse()
    if len(parts[0]) == 4 and (len(parts) != 2 or "." not in text):  # 2024.5 is a fraction of a year
        parts, order = parts + ["1"] * (3 - len(parts)), "ymd"
    left, middle, right = parts
    if order == "ymd":
        return _parse_year(left, order), int(middle), int(right)
    full_year = _parse_year(right, order)
    if order is None and int(left) != int(middle) and max(int(left), int(middle)) <= 12:
        raise OptionNeeded(
            "may have the day or the month first; set date_order to dmy or mdy", "date_order", "dmy", "mdy"
        )
    return (full_year, int(left), int(middle)) if order == "mdy" else (full_year, int(middle), int(left))


def _parse_year(text: str, order: str | None) -> int:
    if len(text) not in (2, 4) or not text.isdigit():
        raise ValueError(text)
    if len(text) == 2 and order is None:
        message = "has a two-digit year; set date_order to dmy, mdy or ymd (69 to 99 are then 1969 to 1999)"
        raise OptionNeeded(message, "date_order", "dmy", "mdy", "ymd")
    return int(text) if len(text) == 4 else datetime.strptime(text, "%y").year
