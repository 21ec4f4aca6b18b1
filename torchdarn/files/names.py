"""What the names of columns and variables mean, and how the user's names find them."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence

from torchdarn.errors import InputError
from torchdarn.files.source import quote, quote_all

STEP = frozenset({"step", "steps", "time step", "timestep", "model step"})
CALENDAR = ("year", "month", "day", "hour", "minute", "second")
TIME = STEP | {"time", "times", "model time", "date", "datetime", "date time", "timestamp", "time stamp", *CALENDAR}
SENSOR = frozenset({"sensor", "sensor id", "sensor name", "station", "station id", "station name", "site", "site id"})
SENSOR_BESIDE_VALUE = SENSOR | {"id", "name", "variable", "channel", "location"}
VALUE = frozenset({"value", "values", "observation", "obs", "reading", "measurement"})
NOTES = frozenset({"note", "notes", "remark", "remarks", "comment", "comments"})
BATCH = frozenset({"experiment", "batch"})
SITE_NUMBER = frozenset({"site no", "site number", "station no", "station number"})
SHORT_YEAR = frozenset({"yyyy", "yr"})
DECIMAL_YEAR = frozenset(
    {"decimal", "decimal year", "decimal date", "decimal time", "year decimal", "date decimal", "time decimal"}
    | {"dec year", "decyear", "decdate", "fractional year", "year fraction", "year frac"}
)
WEEK = frozenset({"week", "wk", "week no", "week number", "epiweek", "epi week", "iso week", "mmwr week"})
QUARTER = frozenset({"quarter", "qtr", "quarter no", "quarter number"})
# The two ends of a row's interval.
INTERVAL_START, INTERVAL_END = (
    frozenset(name for time in ("timestamp", "time", "date", "datetime") for name in (f"{time} {end}", f"{end} {time}"))
    for end in ("start", "end")
)
DAY_OF_YEAR = frozenset(
    {"doy", "day of year", "dayofyear", "day of the year", "yday", "year day", "yearday", "jday", "julian day"}
)
HOUR = frozenset({"hour", "hh", "hr", "hour of day", "hour ending", "hour beginning"})
MILLISECOND = frozenset({"ms", "msec", "millis", "millisec", "millisecond", "milliseconds"})
MICROSECOND = frozenset({"us", "μs", "usec", "micros", "microsec", "microsecond", "microseconds"})
_ZONE = r"gmt|utc|local|(a|e|c|m|p|ak|h|l)[sd]t|ces?t"
_CLOCK = re.compile(rf"(({_ZONE}|obs|start) )?(time|clock|hh ?mm( ?ss)?)( ({_ZONE}))?|hr ?mn|hour min(ute)?|{_ZONE}")
MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
_YEAR_OF_INITIALS = re.compile(r"[jeg]fmam[jg][jl]asond")  # of the months, in the languages of western Europe
_SHORT_CALENDAR = ("yyyy yy yr", "mm mo mon mn mnth mth", "dd dy", "hh hr", "mm mn mi min", "ss sec")


def without_unit(name: str) -> str:
    return re.split(r"[(\[]", name)[0].strip()


def role(name: str) -> str:
    """The name without case, punctuation or a unit in brackets.

    >>> role("Model_Time [s]")
    'model time'
    """
    return " ".join(re.findall(r"[^\W_]+", without_unit(name).casefold()))


def calendar_names(part: str) -> frozenset[str]:
    """The full name and the short ones of a part of CALENDAR."""
    return frozenset([part, *_SHORT_CALENDAR[CALENDAR.index(part)].split()])


def is_clock(name: str) -> bool:
    """Whether a column of this name may hold the time of day. Loggers name it after its zone."""
    return role(name) in HOUR or bool(_CLOCK.fullmatch(role(name)))


def months_in(header: Sequence[str]) -> dict[int, int]:
    """The number of the month that each column is named after, by position. Empty unless three or more are.

    >>> months_in(["Year", "Jan", "Feb", "March", "DJF"])
    {1: 1, 2: 2, 3: 3}
    """
    roles = [role(name) for name in header]
    initials = "".join(unicodedata.normalize("NFD", name)[0] if name.isalpha() else " " for name in roles)
    if year := _YEAR_OF_INITIALS.search(initials):
        return {year.start() + index: index + 1 for index in range(12)}
    months = {}
    for position, name in enumerate(roles):
        for number, month in enumerate(MONTHS, 1):
            if len(name) >= 3 and month.startswith(name):
                months[position] = number
    return months if len(months) >= 3 else {}


def calendar_run(header: Sequence[str]) -> list[int]:
    """Neighbours that name a year, a month and so on. Only its place tells what `mm` is.

    >>> calendar_run(["site", "YY", "MM", "DD", "hh", "mm", "rain"]), calendar_run(["xx", "yy", "zz"])
    ([1, 2, 3, 4, 5], [])
    """
    roles = [role(name) for name in header]
    for first in range(len(roles)):
        run: list[int] = []
        for found, full, short in zip(roles[first : first + len(CALENDAR)], CALENDAR, _SHORT_CALENDAR, strict=False):
            if found not in (full, *short.split()):
                break
            run.append(first + len(run))
        if len(run) > 1:
            return run
    return []


def fold_name(name: str) -> str:
    return unicodedata.normalize("NFKC", " ".join(name.split())).casefold()


def natural_order(name: str) -> tuple[object, ...]:
    """Numbers by value, so that s2 comes before s10 and 0.25 before 0.5."""
    if re.fullmatch(r"[+-]?[0-9]+(\.[0-9]+)?", name):
        return 0, float(name), name
    parts = re.split(r"([0-9]+)", fold_name(name))
    return 1, [float(part) if index % 2 else part for index, part in enumerate(parts)], name


def find(wanted: Sequence[str], names: Sequence[str], option: str) -> list[int]:
    """The positions of the names that an option asks for. Letter case counts only where it tells two apart."""
    alike = defaultdict(list)
    for index, name in enumerate(names):
        alike[fold_name(name)].append(index)
    positions = []
    for name in wanted:
        near = alike[fold_name(name)]
        if not near and name.isdigit():  # the command line makes a number of 1_00060
            near = [index for index, own in enumerate(names) if own.replace("_", "").lstrip("0") == name and "_" in own]
        found = [index for index in near if names[index] == name] or near
        if len(found) != 1:
            problem = "has more than once" if found else "lacks"
            raise InputError(f"{option} names {quote(name)}, which the file {problem}; it has {quote_all(names)}")
        positions.append(found[0])
    if len(set(positions)) < len(positions):
        raise InputError(f"{option} must name each only once, got {quote_all(wanted)}")
    return positions


def check_distinct(names: Sequence[str], where: str) -> None:
    seen = set()
    for name in names:
        if name in seen:
            raise InputError(f"{where}: the name {quote(name)} is there twice; rename one")
        seen.add(name)
