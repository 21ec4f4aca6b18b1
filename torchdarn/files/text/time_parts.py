"""Which columns of a delimited file make up its time.

A time is a chain of parts from coarse to fine, such as a year, a day of the year and a clock. A column joins the chain
if its name says that it is a time. It also joins if it can be the next part, and tells apart rows that share a time.
"""

import re
from typing import NamedTuple

from torchdarn.errors import InputError
from torchdarn.files import names
from torchdarn.files.options import Options
from torchdarn.files.source import OptionNeeded, quote, quote_all
from torchdarn.files.text.headers import time_positions
from torchdarn.files.text.numerals import MISSING, is_number
from torchdarn.files.text.sheet import Sheet
from torchdarn.files.times.dates import COMPACT_DATE
from torchdarn.files.times.durations import DAY, HOUR, MINUTE, StepLength


class TimePart(NamedTuple):
    position: int
    kind: str  # a key of KINDS, or "time" for a column that is a whole time or of no known kind


class Kind(NamedTuple):
    directive: str
    following: tuple[str, ...] = ()
    names: frozenset[str] = frozenset()
    largest: int = 0
    length: float = 0  # in microseconds, at the least


_CLOCKS = ("clock", "hhmm", "hhmmss", "hour")
KINDS = {
    "date": Kind("%Y-%m-%d", _CLOCKS, length=DAY),
    "year": Kind("%Y", ("month", "week", "quarter", "day of year"), length=365 * DAY),
    "quarter": Kind("%q", (), names.QUARTER),
    "week": Kind("%V", (), names.WEEK),
    "month": Kind("%m", ("day",), names.calendar_names("month"), 12, 28 * DAY),
    "day": Kind("%d", _CLOCKS, names.calendar_names("day"), 31, DAY),
    "day of year": Kind("%j", _CLOCKS, names.DAY_OF_YEAR, 366, DAY),
    "hour": Kind("%H", ("minute",), names.HOUR, 24, HOUR),
    "minute": Kind("%M", ("second",), names.calendar_names("minute"), 59, MINUTE),
    "second": Kind("%S", (), names.calendar_names("second"), 59),
    "hhmm": Kind("%H%M", ("second",), length=MINUTE),
    "hhmmss": Kind("%H%M%S"),
    "clock": Kind("", ("half",)),  # text such as 6:00, which the reader of dates knows
    "half": Kind(""),  # AM or PM
    "time": Kind(""),
}
_CLOCK = re.compile(r"\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?(?![\d:])")
_HHMM = re.compile(r"([01]?\d|2[0-4])?[0-5]\d|\d")
_HHMMSS = re.compile(r"([01]\d|2[0-4])[0-5]\d[0-5]\d")
_MIDNIGHT = re.compile(r"[ T](0?0:00(:00(\.0+)?)?|12:00(:00)? ?AM)$", re.IGNORECASE)
_HAS_CLOCK = re.compile(r"(^|[ _])\d\d?:\d\d(?!:\d{4})|\dT\d|\d{8}.\d|\d[ _]\d\d?$")
_DURATION_UNIT = re.compile(r"[(\[](m?s|sec|seconds|min|minutes|h|hours|d|days)[)\]]", re.IGNORECASE)


def choose_time_parts(sheet: Sheet, options: Options) -> list[TimePart]:
    chooser = _Chooser(sheet, options)
    if options.time_column is not None:
        return chooser.given_parts(names.find(options.time_column, sheet.names, "time_column"))
    parts = chooser.named_parts()
    if any(_needs_saying(part, sheet) for part in parts):
        sheet.notes.append(f"Made the time of {quote_all(sheet.names[part.position] for part in parts)}.")
    return parts


def label_positions(sheet: Sheet, options: Options) -> list[int]:
    """The columns that may name a row's sensor."""
    if options.sensor_column is not None:
        return names.find(options.sensor_column, sheet.names, "sensor_column")
    roles = [names.role(name) for name in sheet.names]
    known = names.SENSOR if names.VALUE.isdisjoint(roles) and options.variable is None else names.SENSOR_BESIDE_VALUE
    return [position for position, role in enumerate(roles) if role in known | names.SITE_NUMBER]


def _needs_saying(part: TimePart, sheet: Sheet) -> bool:
    """Whether the column was taken for a part of the time though its name alone does not say so."""
    role = names.role(sheet.names[part.position])
    if part.kind in ("time", "date", "year", "week", "quarter"):
        return False
    is_in_calendar = part.position in names.calendar_run(sheet.names)
    return part.kind.startswith("hhmm") or not (role in names.TIME or is_in_calendar)


def _whole_cells(sheet: Sheet, position: int) -> set[str]:
    """The column's cells that are not missing, without the `.0` that a program may write after a whole number."""
    return {re.sub(r"[.,]0+$", "", cell) for cell in set(sheet.column(position)) if cell.casefold() not in MISSING}


def are_hhmm(sheet: Sheet, position: int) -> bool:
    """Whether each cell can be a clock such as 930 or 1158, and some cannot be a number of hours."""
    cells = {"".join(cell.split()) for cell in _whole_cells(sheet, position)}  # a spreadsheet may write 1 158
    return all(map(_HHMM.fullmatch, cells)) and any(len(cell) > 2 for cell in cells)


def _numbers(sheet: Sheet, position: int) -> list[float]:
    """The column's numbers, or none if it also has text."""
    try:
        return [float(cell.replace(",", ".")) for cell in _whole_cells(sheet, position)]
    except ValueError:
        return []


def _holds(kind: str, sheet: Sheet, position: int) -> bool:
    """Whether the column can be this part of a time, by its name and its cells."""
    name = sheet.names[position]
    role = names.role(name)
    if kind == "clock":
        is_first_a_clock = bool(_CLOCK.match(sheet.rows[0].cells[position]))
        return is_first_a_clock and (role in names.TIME or all(map(_CLOCK.match, _whole_cells(sheet, position))))
    if kind == "half":
        return all(row.cells[position].replace(".", "").upper() in ("AM", "PM") for row in sheet.rows)
    if kind.startswith("hhmm"):
        if not names.is_clock(name) or _DURATION_UNIT.search(name):
            return False
        if kind == "hhmm":
            return are_hhmm(sheet, position)
        return all(map(_HHMMSS.fullmatch, sheet.column(position)))
    if kind == "day of year" and role == "day":
        return 31 < max(_numbers(sheet, position), default=0) < 367
    if role not in KINDS[kind].names:
        return False
    if role == kind or not KINDS[kind].largest:  # so plain a name that a wrong cell is a fault to report
        return True
    numbers = _numbers(sheet, position)
    return bool(numbers) and min(numbers) >= 0 and max(numbers) < KINDS[kind].largest + 1


def _first_kind(sheet: Sheet, position: int) -> str:
    """What the column is if a time begins with it: "year", "date", or "time" if nothing can follow it."""
    role = names.role(sheet.names[position])
    first = sheet.rows[0].cells[position]
    if role in names.STEP:
        return "time"
    if role in names.calendar_names("year"):
        return "year"
    if is_number(first):
        are_years = all(re.fullmatch(r"[12]\d{3}", cell) for cell in sheet.column(position))
        if are_years and role not in names.TIME - {"date"}:
            return "year"
        return "date" if len(first) == 8 and COMPACT_DATE.fullmatch(first) else "time"
    has_clocks = any(_HAS_CLOCK.search(_MIDNIGHT.sub("", cell)) for cell in sheet.column(position))
    return "date" if re.search(r"\d", first) and not has_clocks else "time"


def is_finer(length: StepLength | None, kind: str) -> bool:
    """Whether a step of this length, or of one yet to be chosen, needs finer times than this kind of part gives."""
    if length is None:
        return True
    if length.unit == "months":
        return kind == "year" and length.size < 12
    return length.unit == "microseconds" and length.size < KINDS[kind].length


class _Chooser:
    def __init__(self, sheet: Sheet, options: Options) -> None:
        self.sheet = sheet
        self.options = options
        self.labels = label_positions(sheet, options)
        self.asked = options.asked_names()

    def given_parts(self, positions: list[int]) -> list[TimePart]:
        """The parts in the columns that the user has named."""
        if self.options.time_format is not None:
            return [TimePart(position, "time") for position in positions]
        parts = self._chain_through(positions, positions)
        if parts is None:
            found = " ".join(self.sheet.rows[0].cells[position] for position in positions)
            raise InputError(
                f"{self.sheet.line(0)}: the names in time_column do not say how to read {quote(found)}; "
                "set time_format to its form, such as '%Y %j %H%M' for a year, a day of the year and a clock"
            )
        given = [part for part in parts if part.position in positions]
        would_merge = given[-1].kind != "clock" and self._count(parts) > self._count(given)
        if (would_merge or self._would_drop_a_clock(parts, given)) and is_finer(
            self.options.step_length, given[-1].kind
        ):
            whole = self._names(parts)
            message = f"{quote(whole[-1])} holds a part of the time; set time_column to [{quote_all(whole)}]"
            raise OptionNeeded(f"{self.sheet.header_place}: {message}", "time_column", whole)
        rest = parts[parts.index(given[-1]) + 1 :]
        has_its_clock = bool(rest) and self._are_a_pair(given[-1].position, rest[0].position)
        if has_its_clock and is_finer(self.options.step_length, given[-1].kind):
            self.sheet.notes.append(f"Made the time of {quote_all(self._names(parts))}.")
            return parts
        return parts if given[-1].kind == "clock" else parts[: parts.index(given[-1]) + 1]  # with its AM or PM

    def _are_a_pair(self, date: int, clock: int) -> bool:
        """Whether the names of these columns make them two halves of one time, as `Date GMT` and `Time GMT` do."""
        date_words = set(re.findall(r"[^\W_]+", self.sheet.names[date].casefold()))
        clock_words = set(re.findall(r"[^\W_]+", self.sheet.names[clock].casefold()))
        return len(date_words) > 1 and date_words ^ clock_words in ({"date", "time"}, {"date", "hour"})

    def _would_drop_a_clock(self, parts: list[TimePart], given: list[TimePart]) -> bool:
        """Whether a clock is left that the user has not plainly chosen to do without."""
        last = next((part for part in parts if part.kind == "clock"), parts[-1])
        is_named = names.role(self.sheet.names[last.position]) in names.TIME
        reads_all_columns = self.options.sensors is None and not self.labels
        return last not in given and last.kind == "clock" and not is_named and reads_all_columns

    def named_parts(self) -> list[TimePart]:
        """The parts in the columns whose names say that they are times, and in those that complete them."""
        if run := _short_calendar(self.sheet, self.options):
            parts = [TimePart(position, kind) for position, kind in zip(run, names.CALENDAR, strict=False)]
            if len(parts) == 4:  # the column of the hour may hold a whole clock
                parts[-1] = self._part_after("day", run[-1]) or parts[-1]
            return self._completed(parts, [])
        # A wide table may have its year at both ends.
        named = list({(self.sheet.names[at], *self.sheet.column(at)): at for at in reversed(self.sheet.times)}.values())
        named.sort()
        if names.months_in(self.sheet.names) and len(named) == 2:  # a day waits for the month in the header
            named = [position for position in named if names.role(self.sheet.names[position]) != "day"]
        length = self.options.step_length
        others = [] if length is not None and length.unit == "number" else self._unnamed_starts()
        if (chain := self._chain_through(named, [*named, *others])) is not None:
            return chain
        if self.options.time_format is not None:
            return [TimePart(position, "time") for position in named]
        raise self._ambiguity(named)

    def _unnamed_starts(self) -> list[int]:
        """The columns with which a time may begin, though their names do not say that they are times."""
        cells = self.sheet.rows[0].cells
        return [
            position
            for position, name in enumerate(self.sheet.names)
            if names.role(name) in names.SHORT_YEAR or re.fullmatch(r"\d+([./-])\w+\1\d+", cells[position])
        ]

    def _chain_through(self, needed: list[int], starts: list[int]) -> list[TimePart] | None:
        """The first chain that begins at one of `starts` and has all the `needed` columns."""
        chains = [self._chain_from(start, needed) for start in dict.fromkeys(starts)]
        whole = [chain for chain in chains if set(needed) <= {part.position for part in chain}]
        return next((chain for chain in whole if chain[0].kind != "time"), next(iter(whole), None))

    def _chain_from(self, start: int, needed: list[int]) -> list[TimePart]:
        return self._completed([TimePart(start, _first_kind(self.sheet, start))], needed)

    def _part_after(self, previous: str, position: int) -> TimePart | None:
        kinds = (kind for kind in KINDS[previous].following if _holds(kind, self.sheet, position))
        return next((TimePart(position, kind) for kind in kinds), None)

    def _completed(self, parts: list[TimePart], needed: list[int]) -> list[TimePart]:
        """The chain, with each finer part that belongs to it."""
        if not KINDS[parts[-1].kind].following:
            return parts
        taken = {part.position for part in parts}
        # The nearest first: in `date, time, UTC date, UTC time` each date has its own clock.
        last = parts[-1].position
        free = [position for position in [*range(last, len(self.sheet.names)), *range(last)] if position not in taken]
        possible = [part for position in free if (part := self._part_after(parts[-1].kind, position))]
        possible.sort(key=lambda part: not self._are_a_pair(last, part.position))
        wanted = [part for part in possible if part.position in needed and self._is_sure(parts, part)]
        if not wanted and not taken.issuperset(needed):  # a day may lead on to an hour that is needed
            for part in possible:
                longer = self._completed([*parts, part], needed)
                if any(later.position in needed for later in longer[len(parts) + 1 :]):
                    return longer
        wanted = wanted or [part for part in possible if self._completes(parts, part)]
        if not wanted:
            return parts
        nearest = {part.kind: part for part in reversed(wanted)}
        chains = [[*parts, nearest[kind]] for kind in KINDS[parts[-1].kind].following if kind in nearest]
        return max((self._completed(chain, needed) for chain in chains), key=self._count)

    def _is_sure(self, parts: list[TimePart], part: TimePart) -> bool:
        """Whether a column that is named as a time is this part of it. Beside a date, 100 may be a model's time."""
        if not part.kind.startswith("hhmm") or self.options.time_column is not None:
            return True
        is_padded = any(cell.startswith("0") and len(cell) > 3 for cell in self.sheet.column(part.position))
        is_hour = names.role(self.sheet.names[part.position]) == "hour"
        return is_padded or is_hour or self._tells_apart(parts, part)

    def _completes(self, parts: list[TimePart], part: TimePart) -> bool:
        """In a file with a row for each year, a week or a day is more likely a measurement, such as that of a peak."""
        length = self.options.step_length
        if names.fold_name(self.sheet.names[part.position]) in self.asked:
            return False
        if part.kind == "half":
            return True
        if parts[-1].kind != "year":
            return self._tells_apart(parts, part) or self._is_the_time_of_day(parts[-1], part)
        if not is_finer(length, "year"):
            return False
        if length is not None and part.kind != "month" and (length.unit == "microseconds" or part.kind == "quarter"):
            return True
        return self._tells_apart(parts, part)

    def _is_the_time_of_day(self, day: TimePart, part: TimePart) -> bool:
        """Whether a clock in a file with a row for each day is that of the readings, and not of a sunrise, say."""
        if not is_finer(self.options.step_length, day.kind):
            return False
        if self._are_a_pair(day.position, part.position):
            return True
        if part.kind != "clock":
            return day.kind == "day of year" or self.sheet.is_time_guessed
        is_next = part.position == day.position + 1
        may_be_left_out = self.options.sensors is not None and not self.sheet.is_time_guessed
        return names.is_clock(self.sheet.names[part.position]) or (is_next and not may_be_left_out)

    def _count(self, parts: list[TimePart]) -> int:
        """How many rows these parts tell apart, with the help of the sensors' names."""
        return self.sheet.count_distinct([*(part.position for part in parts), *self.labels])

    def _tells_apart(self, parts: list[TimePart], part: TimePart) -> bool:
        """Whether the part, or a finer one after it, differs between rows that share the time so far."""
        count = self._count(parts)
        return count < len(self.sheet.rows) and self._count(self._completed([*parts, part], [])) > count

    def _names(self, parts: list[TimePart]) -> list[str]:
        return [self.sheet.names[part.position] for part in parts]

    def _ambiguity(self, named: list[int]) -> InputError:
        """The refusal of a file with several times. It offers only those that keep all rows apart."""
        chains = [self._chain_from(position, named) for position in named]
        inner = {part.position for chain in chains for part in chain[1:]}
        most = self._count([TimePart(position, "time") for position in named])
        whole = [chain for chain in chains if chain[0].position not in inner]
        dated = [chain for chain in whole if not _holds("clock", self.sheet, chain[0].position)]
        choices = [self._names(chain) for chain in dated if self._count(chain) >= most]
        found = quote_all(self.sheet.names[position] for position in named)
        problem = f"{self.sheet.header_place}: each of {found} may be the time"
        roles = [names.role(self.sheet.names[position]) for position in named]
        if not choices or set(roles) <= set(names.CALENDAR):
            return InputError(
                f"{problem}, or a part of it; set time_column to a list of its columns, and time_format to their form, "
                "such as '%m %d %H'"
            )
        choices.sort(key=len)
        listed = " or ".join(quote(choice[0]) if len(choice) == 1 else f"[{quote_all(choice)}]" for choice in choices)
        values = [choice[0] if len(choice) == 1 else choice for choice in choices]
        return OptionNeeded(f"{problem}; set time_column to {listed}", "time_column", *values)


def _short_calendar(sheet: Sheet, options: Options) -> list[int]:
    """Columns such as `yyyy mm`. Beside a full name a short one must prove itself: `year,mm` may be rainfall."""
    run = names.calendar_run(sheet.names)
    named = time_positions(sheet.names, None)
    if not named:
        return run
    if not set(named) < set(run) or (options.step_length and options.step_length.unit == "number"):
        return []
    for count, (position, kind) in enumerate(zip(run, names.CALENDAR, strict=False)):
        largest = KINDS[kind].largest or 9999
        if not all(re.fullmatch(r"[0-9]{1,4}", cell) and int(cell) <= largest for cell in set(sheet.column(position))):
            run = run[:count]
            break
    if not set(named) < set(run):
        return []
    return run if sheet.count_distinct(run) > sheet.count_distinct(named) or named != run[: len(named)] else []
