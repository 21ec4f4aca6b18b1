"""Times that are written in a format such as `%Y %j %H%M`.

`strptime` would misread files in silence. It takes 130 for 13:00, day 366 of 2021 for a day in 2022, and a time with no
year for one in 1900. It also refuses the 2400 with which loggers end a day.
"""

import calendar
import re
from collections.abc import Sequence
from datetime import date, datetime, timedelta
from itertools import pairwise

from torchdarn.errors import InputError
from torchdarn.files.source import Place, quote
from torchdarn.files.times.dates import month_number, read_dates

_DIGITS = {"Y": 4, "G": 4, "y": 2, "q": 1, "m": 2, "V": 2, "u": 1, "j": 3, "d": 2, "H": 2, "I": 2, "M": 2, "S": 2}
_MONTH = r"(?P<m>\d\d?|[a-z]{3,9})"
_PATTERNS = {
    "%b": _MONTH,
    "%B": _MONTH,
    "%a": r"[^\W\d]+",
    "%A": r"[^\W\d]+",
    "%f": r"(?P<f>\d+)",
    "%p": r"(?P<p>[ap])\.?m?\.?",
    "%s": r"(?P<s>-?\d+(?:\.\d+)?)",
    "%z": r"(?P<z>Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)",
    "%Z": r"(?P<z>Z|UTC|GMT)",
    "%%": "%",
}
_SHORTHANDS = {"%F": "%Y-%m-%d", "%T": "%H:%M:%S", "%R": "%H:%M", "%-": "%"}  # %-d only writes no leading zero
_TOKEN = re.compile(rf"(?:%[{''.join(_DIGITS)}])+|%.?|\s+|.", re.DOTALL)
_SECONDS = {"S": 1, "M": 60, "H": 3600, "d": 86400, "j": 86400}  # the finest first
_DAYS = {"", "m", "md", "d", "j", "q", "V", "Vu"}  # the ways to name a part of a year
_CLOCKS = {"", "H", "HM", "HMS", "HMSf"}


class TimeFormat:
    """Making one checks the format. Its directives are those of `strptime`, with %q for a quarter."""

    def __init__(self, text: str) -> None:
        self.text = text
        directives = re.sub("%.", lambda match: _SHORTHANDS.get(match[0], match[0]), text.strip())
        self._letters = set(re.findall(r"%(.)", re.sub("%[bB]", "%m", directives).replace("%I", "%H")))
        self._finest = "" if "f" in self._letters else next((unit for unit in _SECONDS if unit in self._letters), "")
        self._has_bare_decimals = bool(re.search(r"[^.,]%f", directives))
        self.has_year = not self._letters.isdisjoint("YGys")
        tokens = [" ", *_TOKEN.findall(directives), " "]
        patterns = [self._pattern(tokens, index) for index in range(1, len(tokens) - 1)]
        try:
            self._regex = re.compile("".join(patterns), re.IGNORECASE | re.ASCII)
        except re.error:
            raise InputError(f"time_format {quote(text)} has a directive twice; give each once") from None
        self._check_whole("%I" in directives)

    def _check_whole(self, has_half_days: bool) -> None:
        day = "".join(letter for letter in "qmdjVu" if letter in self._letters)
        clock = "".join(letter for letter in "HMSf" if letter in self._letters)
        lacks_day = bool(clock) and day[-1:] not in ("d", "j", "u") and (self.has_year or bool(day))
        lacks_month = self.has_year and day == "d"
        is_empty = not (self.has_year or day or clock)
        if day not in _DAYS or clock not in _CLOCKS or lacks_day or lacks_month or is_empty:
            raise InputError(
                f"time_format {quote(self.text)} does not name one time; go from the year down and skip no part, as in "
                "'%Y-%m-%d %H:%M' or '%Y %j %H%M' (%m is the month, %M the minute, and %j the day of the year)"
            )
        if has_half_days and "p" not in self._letters:
            raise InputError(f"time_format {quote(self.text)} has %I without %p; add it, or use %H")

    def _pattern(self, tokens: list[str], index: int) -> str:
        """The regular expression for one token of the format."""
        token = tokens[index]
        if token.isspace():
            return r"\s+"
        if token in _PATTERNS:
            return _PATTERNS[token]
        if not token.startswith("%"):
            return re.escape(token)
        letters = token.replace("%", "").replace("I", "H")
        if not letters or not set(letters) <= set(_DIGITS):
            known = " ".join([*(f"%{letter}" for letter in _DIGITS), *_PATTERNS])
            raise InputError(f"time_format has {quote(token)}, which is not known; it may have {known}")
        ends_cell = tokens[index + 1].isspace() or tokens[index + 1] in ("Z", "%z", "%Z")
        # In a column of numbers such as %Y.%m, 2021.1 may be October that has lost its last zero.
        is_decimals = ends_cell and index > 2 and tokens[index - 1] == "." and tokens[index - 3].isspace()
        pattern = _digits_pattern(letters, is_decimals)
        if ends_cell and letters[-1] == self._finest:
            return pattern + r"(?:[.,](?P<fraction>\d+))?"
        return pattern + r"(?:[.,]0+)?" if ends_cell else pattern

    def _fields(self, cell: str) -> dict[str, str]:
        """The text of each directive, by its letter."""
        match = self._regex.fullmatch(cell)
        if match is None:
            raise ValueError("its form is another")
        fields = {}
        for group, text in match.groupdict(default="").items():
            if not group.startswith("digits_"):
                fields[group] = text
                continue
            for letter in reversed(group.removeprefix("digits_")):
                fields[letter] = text[-_DIGITS[letter] :] or "0"
                text = text[: -_DIGITS[letter]]
        return fields

    def _as_iso(self, cell: str, first_day: date) -> str:
        fields = self._fields(cell)
        if "s" in fields:
            return f"{(datetime(1970, 1, 1) + timedelta(seconds=float(fields['s']))).isoformat()}Z"
        day = _day(fields, first_day)
        moment = datetime(day.year, day.month, day.day) + _since_midnight(fields)
        if fields.get("fraction"):
            moment += timedelta(seconds=float(f"0.{fields['fraction']}") * _SECONDS[self._finest])
        zone = fields.get("z", "")
        return moment.isoformat() + ("Z" if zone.isalpha() else zone)

    def to_iso(self, cells: Sequence[str], place: Place, start: str | None = None) -> list[str]:
        """The cells in the form of ISO 8601. What a format with no year lacks is taken from `start`."""
        first_day = date.min
        if not self.has_year:
            if start is None:
                raise InputError(f"time_format {quote(self.text)} has no year; set start to the date that it lacks")
            first_day = read_dates([start], None, lambda _: "start").local[0].item().date()
        rewritten: dict[str, str] = {}
        for index, cell in enumerate(cells):
            try:
                if cell not in rewritten:
                    rewritten[cell] = self._as_iso(cell, first_day)
            except (ValueError, OverflowError) as error:
                raise InputError(
                    f"{place(index)}: {quote(cell)} is not a date in the format {quote(self.text)} ({error}); "
                    "correct it, or set time_format to the form of the time's columns, with a space between them"
                ) from None
        texts = [rewritten[cell] for cell in cells]
        if not self.has_year:
            _check_ascending(texts, cells, place)
        if self._has_bare_decimals:
            self._check_decimals(cells, place)
        return texts

    def _check_decimals(self, cells: Sequence[str], place: Place) -> None:
        """With no decimal mark before it, 50 beside 100 may be a count that has lost its leading zero."""
        width = len(self._fields(cells[0])["f"])
        for index, cell in enumerate(cells):
            if len(self._fields(cell)["f"]) != width:
                raise InputError(
                    f"{place(index)}: in {quote(cell)}, %f has another number of digits than in the first row, so "
                    "its unit is not known; give it a column named ms or us, or write its leading zeros"
                )


def _digits_pattern(letters: str, is_full: bool) -> str:
    """The regular expression for directives that stand side by side. A number may have lost its leading zeros."""
    if letters == "m" and not is_full:
        return _MONTH
    most = sum(_DIGITS[letter] for letter in letters)
    least = most - 1
    if is_full or letters[0] in "YG":
        least = most
    elif len(letters) == 1 or letters[0] == "H":
        least = 1
    prefix = "Q?" if letters == "q" else ""
    return rf"{prefix}(?P<digits_{letters}>\d{{{least},{most}}})"


def _day(fields: dict[str, str], first_day: date) -> date:
    year = int(fields.get("Y") or fields.get("G") or first_day.year)
    if "y" in fields:
        year = int(fields["y"]) + (1900 if int(fields["y"]) >= 69 else 2000)
    if "V" in fields:
        return date.fromisocalendar(year, int(fields["V"]), int(fields.get("u", 1)))
    if "j" in fields:
        if not 1 <= int(fields["j"]) <= 365 + calendar.isleap(year):
            raise ValueError(f"{year} has no day {fields['j']}")
        return date(year, 1, 1) + timedelta(int(fields["j"]) - 1)
    if "q" in fields:
        if not 1 <= int(fields["q"]) <= 4:
            raise ValueError("a quarter must be in 1..4")
        return date(year, 3 * int(fields["q"]) - 2, 1)
    if "m" in fields:
        month = int(fields["m"]) if fields["m"].isdigit() else month_number(fields["m"])
        return date(year, month, int(fields.get("d", 1)))
    if not fields.keys().isdisjoint("YGy"):
        return date(year, 1, 1)
    return first_day.replace(day=int(fields.get("d", first_day.day)))


def _since_midnight(fields: dict[str, str]) -> timedelta:
    hours = int(fields.get("H", 0))
    minutes = int(fields.get("M", 0))
    seconds = float(f"{fields.get('S', 0)}.{fields.get('f', 0)}")
    if "p" in fields:
        if not 1 <= hours <= 12:
            raise ValueError("an hour before AM or PM must be in 1..12")
        hours = hours % 12 + (12 if fields["p"] in "pP" else 0)
    elapsed = timedelta(hours=hours, minutes=minutes, seconds=seconds)
    if minutes >= 60 or seconds >= 60 or elapsed > timedelta(days=1):
        raise ValueError("no clock shows that")
    return elapsed


def _check_ascending(texts: list[str], cells: Sequence[str], place: Place) -> None:
    """Times with no year that go back have probably passed midnight or New Year, and how often cannot be known."""
    for index, (earlier, later) in enumerate(pairwise(texts), 1):
        if later < earlier:
            raise InputError(
                f"{place(index)}: {quote(cells[index])} is before the row above it, and has no year; "
                "add the whole date to the file, or split it there"
            )
