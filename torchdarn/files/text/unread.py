"""Notes on columns that are not read, though they may say which time or which sensor a row is."""

import re

import numpy as np

from torchdarn.files import names
from torchdarn.files.options import Options
from torchdarn.files.source import quote, quote_all
from torchdarn.files.text.bookkeeping import kind_of_bookkeeping
from torchdarn.files.text.layouts import Layout
from torchdarn.files.text.numerals import MISSING
from torchdarn.files.text.sheet import Sheet
from torchdarn.files.text.telling import is_text
from torchdarn.files.times.durations import DAY, HOUR, MINUTE
from torchdarn.files.times.steps import Times

# By the length of a unit in microseconds: the words for what divides it.
_FINER_WORDS = {
    DAY: {"time", "clock", "hour", "hr", "hh", "hhmm"},
    HOUR: {"minute", "minutes", "min"},
    MINUTE: {"second", "seconds", "sec"},
    MINUTE // 60: names.MILLISECOND | names.MICROSECOND,
}
_LABEL = re.compile(
    r"(param(eter)?|parm|variable|element|pollutant|species|sensor|station|site|channel|depth|id)"
    r"( ?(id|code|cd|name|no|num|number))?"
)
_REMARK = re.compile(r"flag|qualit|qualif|status|valid|remark|comment|\b(notes?|q[acf]|weekday|day|month|date|time)\b")
_MOST_COLUMNS = 50  # labels and times stand in front


def note_unread_columns(
    sheet: Sheet, read: list[int], layout: Layout, times: Times, doubt: str, options: Options
) -> None:
    """`read` are all columns that are used, for any purpose. Those that the sentence `doubt` names are said there."""
    unread = [position for position in range(len(sheet.names))[:_MOST_COLUMNS] if position not in read]
    unread = [position for position in unread if quote(sheet.names[position]) not in doubt]
    words = _words_for_finer_times(times, options)
    finer = [position for position in unread if not words.isdisjoint(names.role(sheet.names[position]).split())]
    finer = [position for position in finer if _varies(sheet, position, [])]
    if finer:
        sheet.notes.append(
            f"Left {quote_all(sheet.names[position] for position in finer)} out of the time, though the steps are "
            "finer than the times. To use it, set time_column to a list of all parts of the time."
        )
    labels = [position for position in unread if position not in finer and _may_name_sensors(sheet, position)]
    labels = [position for position in labels if _varies(sheet, position, layout.labels)]
    if labels:
        listed = ", ".join(quote(sheet.names[position]) for position in [*layout.labels, *labels])
        also = "" if layout.labels else ", and variable in place of sensors"
        sheet.notes.append(
            f"Read rows that differ in {quote_all(sheet.names[position] for position in labels)} as one sensor. "
            f"To keep them apart, set sensor_column to [{listed}]{also}."
        )


def _words_for_finer_times(times: Times, options: Options) -> set[str]:
    """What a column may be called that has a part of the time which the steps resolve, and the times lack."""
    length = options.step_length
    if times.dates is None or length is None or length.unit != "microseconds":
        return set()
    microseconds = times.dates.local.astype(np.int64)
    lacking = [words for unit, words in _FINER_WORDS.items() if length.size < unit and not (microseconds % unit).any()]
    return set().union(*lacking)


def _may_name_sensors(sheet: Sheet, position: int) -> bool:
    """Text may, unless it is plainly a flag, a remark or a time. Numbers may only by the column's name."""
    role = names.role(sheet.names[position])
    if _LABEL.fullmatch(role):
        return True
    if _REMARK.search(role) or role in names.TIME:
        return False
    return is_text(sheet, position) and kind_of_bookkeeping(sheet, position) is None


def _varies(sheet: Sheet, position: int, keys: list[int]) -> bool:
    """Whether the column has two different cells among rows that are equal in the columns `keys`."""
    first: dict[tuple[str, ...], str] = {}
    for row in sheet.rows:
        cell = row.cells[position].casefold()
        key = tuple(row.cells[at] for at in keys)
        if cell not in MISSING and first.setdefault(key, cell) != cell:
            return True
    return False
