"""A file with a part of the time in its header, such as a column for each month, turned into a row for each reading."""

import re
from dataclasses import dataclass
from typing import NamedTuple

from torchdarn.errors import InputError
from torchdarn.files import names
from torchdarn.files.options import Options
from torchdarn.files.source import OptionNeeded, Place, quote, quote_all
from torchdarn.files.text.numerals import MISSING, without_flag
from torchdarn.files.text.rows import Row
from torchdarn.files.text.sheet import Sheet
from torchdarn.files.text.time_parts import KINDS, TimePart, is_finer, label_positions
from torchdarn.files.times.dates import month_number
from torchdarn.files.times.durations import parse_step_length


class _Numbering(NamedTuple):
    """How columns are named that count through a part of the time."""

    prefix: str  # a regular expression
    counts: tuple[range, ...]
    step_length: str


_CLOCK = re.compile(r"\d\d?:\d\d(:\d\d)?( ?[AP]M)?")
_MONTH_IN_A_NAME = re.compile(rf"\b({'|'.join(f'{month}|{month[:3]}' for month in names.MONTHS)}|sept)\b")
_NUMBERINGS = {
    "month": _Numbering("|m|mo|mon|month", (range(1, 13),), "1month"),
    "quarter": _Numbering("q|qtr|quarter", (range(1, 5),), "3month"),
    "day": _Numbering("|d|day", (range(1, 32),), "1d"),
    "hour": _Numbering("|h|hr|he|hour", (range(24), range(1, 25)), "1h"),
}


class _Across(NamedTuple):
    kind: str
    cells: dict[int, str]  # the part that each column stands for, by position


@dataclass(frozen=True)
class _LongSheet(Sheet):
    """Its last column has the values. Its messages name the columns of the file that they came from."""

    sources: list[str]  # for each row

    def place(self, position: int) -> Place:
        if position < len(self.names) - 1:
            return super().place(position)
        return lambda index: f"{self.line(index)}, column {quote(self.sources[index])}"


def _named_months(sheet: Sheet, options: Options) -> _Across | None:
    months = names.months_in(sheet.names)
    if not months:
        return None
    first = quote(sheet.names[min(months)])
    if list(months.values()) != sorted(set(months.values())):
        raise InputError(
            f"{sheet.header_place}: there is a column for each month from {first} on, but not in the order of one "
            "calendar year, so their years are not known; give each month a row with its date, or set sensors to the "
            "columns to read as yearly sensors"
        )
    if not is_finer(options.step_length, "year"):
        raise OptionNeeded(
            f"{sheet.header_place}: there is a column for each month from {first} on; set step_length to 1month to "
            "read them as one sensor, or sensors to the columns to read as yearly sensors",
            "step_length",
            "1month",
        )
    return _Across("month", {position: str(month) for position, month in months.items()})


def _months_beside_a_word(sheet: Sheet, options: Options) -> _Across | None:
    """Twelve columns such as `rain_jan`. With steps of a year they are sensors, as their names suggest."""
    if not is_finer(options.step_length, "year"):
        return None
    by_word: dict[str, dict[int, str]] = {}
    for position, name in enumerate(sheet.names):
        if match := _MONTH_IN_A_NAME.search(names.role(name)):
            word = _MONTH_IN_A_NAME.sub("", names.role(name))
            by_word.setdefault(word, {})[position] = str(month_number(match[0]))
    years = [months for months in by_word.values() if list(map(int, months.values())) == list(range(1, 13))]
    if len(years) > 1:
        raise InputError(
            f"{sheet.header_place}: there is a column for each month of several things, such as "
            f"{quote_all(sheet.names[min(months)] for months in years)}; keep one in the file, or set step_length to "
            "1year to read each column as a yearly sensor"
        )
    return _Across("month", years[0]) if years else None


def _numbered(sheet: Sheet, kind: str, options: Options) -> _Across | None:
    """Numbered columns may as well be sensors, so the step must be the length of such a part."""
    numbering = _NUMBERINGS[kind]
    lengths = [None, parse_step_length(numbering.step_length)]
    if kind == "quarter":
        lengths.append(parse_step_length("1month"))
    if options.step_length not in lengths:
        return None
    matches = [re.fullmatch(rf"(?:{numbering.prefix}) ?(\d\d?)h?", names.role(name)) for name in sheet.names]
    numbers = {position: match[1] for position, match in enumerate(matches) if match}
    counted = [int(number) for number in numbers.values()]
    return _Across(kind, numbers) if any(counted == list(count) for count in numbering.counts) else None


def _find_across(sheet: Sheet, previous: str, options: Options) -> _Across | None:
    following = KINDS[previous].following
    if "month" in following and (months := _named_months(sheet, options) or _months_beside_a_word(sheet, options)):
        return months
    if "clock" in following and is_finer(options.step_length, previous):
        clocks = {position: name for position, name in enumerate(sheet.names) if _CLOCK.fullmatch(name)}
        if len(clocks) > 1:
            return _Across("clock", clocks)
    found = (_numbered(sheet, kind, options) for kind in following if kind in _NUMBERINGS)
    return next(filter(None, found), None)


def turn_parts_down(sheet: Sheet, parts: list[TimePart], options: Options) -> tuple[Sheet, list[TimePart]]:
    """The sheet and the parts of its time, as they are unless the header has the next part."""
    picks_columns = not options.asked_names().isdisjoint(map(names.fold_name, sheet.names))
    across = None if picks_columns else _find_across(sheet, parts[-1].kind, options)
    if across is None:
        return sheet, parts
    roles = [names.role(name) for name in sheet.names]
    day = roles.index("day") if across.kind == "month" and "day" in roles else None  # a yearbook has a row for each
    leading = [part.position for part in parts] + ([] if day is None else [day])
    kept = _kept_positions(sheet, leading, min(across.cells), options)
    rows, sources = _long_rows(sheet, kept, across, day, options)
    first = quote(sheet.names[min(across.cells)])
    last = quote(sheet.names[max(across.cells)])
    sheet.notes.append(f"Read the columns {first} to {last} as the times of one sensor; set sensors if they are not.")
    if others := [name for at, name in enumerate(sheet.names) if at not in kept and at not in across.cells]:
        sheet.notes.append(f"Left out {quote_all(others)}.")
    header = [*(sheet.names[position] for position in kept), across.kind, "value"]
    turned = [TimePart(position, part.kind) for position, part in enumerate(parts)]
    turned.append(TimePart(len(kept), across.kind))
    if day is not None:
        turned.append(TimePart(len(parts), "day"))
    times = [part.position for part in turned]
    return _LongSheet(sheet.separator, sheet.header_place, header, rows, [], sheet.notes, times, sources), turned


def _kept_positions(sheet: Sheet, times: list[int], first_across: int, options: Options) -> list[int]:
    """The columns of the time, and those that say whose row it is. Those after the readings are their summaries."""
    labels = [*label_positions(sheet, options), *names.find(options.coordinates or [], sheet.names, "coordinates")]
    keys = list(dict.fromkeys([*times, *labels]))
    count = sheet.count_distinct(keys)
    return keys + [position for position in range(first_across) if sheet.count_distinct([*keys, position]) > count]


def _long_rows(
    sheet: Sheet, kept: list[int], across: _Across, day: int | None, options: Options
) -> tuple[list[Row], list[str]]:
    """A row for each reading, and the name of the column that it came from."""
    gaps = MISSING | {marker.casefold() for marker in options.missing or ()}

    def is_gap(cell: str) -> bool:
        return cell.casefold() in gaps or not without_flag(cell)

    rows = []
    sources = []
    for row in sheet.rows:
        labels = [row.cells[position] for position in kept]
        for position, part in across.cells.items():
            day_of_month = part if day is None else row.cells[day]
            may_not_exist = (across.kind == "day" or day is not None) and day_of_month in ("29", "30", "31")
            if not (may_not_exist and is_gap(row.cells[position])):
                rows.append(Row(row.line, [*labels, part, row.cells[position]]))
                sources.append(sheet.names[position])
    while day is None and len(rows) > 1 and is_gap(rows[-1].cells[-1]):  # the rest of the year is yet to come
        rows.pop()
    return rows, sources[: len(rows)]
