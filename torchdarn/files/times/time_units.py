"""CF time units, such as "hours since 1992-10-8 15:15:42.5 -6:00".

cftime drops what it cannot parse of the reference time, so it is given the day alone.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import timedelta

import netCDF4
import numpy as np

_UNITS = re.compile(r"\s*(?P<unit>\S.*?)(?:\s+(?:since|after|from|ref)\s+|\s*@\s*)(?P<reference>[+-]?\d.*)", re.I)
_DAYS = (
    r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)?",
    r"(?P<year>[+-]?\d+)-(?P<month>\d\d?)(?:-(?P<day>\d\d?))?",
    r"(?P<year>[+-]?\d{1,4})",
)
_BEFORE_CLOCK = r"(?: ?T|_|,? |[-:](?=\d+:\d+:))"
_CLOCKS = (
    r"(?P<hour>\d\d?)(?::(?P<minute>\d\d?)(?::(?P<second>\d\d?(?:\.\d*)?))?)?",
    r"(?P<hour>\d\d)(?P<minute>\d\d)(?P<second>\d\d(?:\.\d*)?)?",
)
_UTC = r"(?: ?(?:Z|UTC?|GMT|\(UTC\)))?(?:(?: ?[+-]| )00?(?::?00)?(?: UTC)?)?"
# With neither sign nor colon, an offset could be the minutes.
_OFFSET = r"(?: ?(?P<sign>[+-])| (?=\d\d?:))(?P<zone_hour>\d\d?)(?::?(?P<zone_minute>\d\d))?"
# An offset needs a clock: after a day alone, some libraries take it for the clock.
_REFERENCES = [
    re.compile(day + rest, re.I | re.ASCII)
    for day in _DAYS
    for rest in (_UTC, *(_BEFORE_CLOCK + clock + zone for clock in _CLOCKS for zone in (_UTC, _OFFSET)))
]
_BOUNDS = {"hour": 24, "minute": 60, "second": 60, "zone_hour": 24, "zone_minute": 60}
_UNKNOWN_TO_CFTIME = {
    "ns|nsecs?|nanosecs?|nanoseconds?": ("microseconds", 1e-3),
    "us|µs|usecs?": ("microseconds", 1.0),
    "weeks?": ("days", 7.0),
}


@dataclass(frozen=True)
class TimeUnits:
    since_day: str  # in a form that cftime reads whole
    scale: float  # from the file's unit to that of `since_day`
    clock: timedelta
    zone: timedelta  # east of UTC

    def dates(self, scaled: Sequence[float] | np.ndarray, calendar: str) -> np.ndarray:
        """cftime's dates, in UTC, of numbers that have been multiplied by `scale`."""
        return np.asarray(netCDF4.num2date(scaled, self.since_day, calendar)) + (self.clock - self.zone)


def calendar_of(attributes: Mapping[str, object]) -> str:
    default = "user-defined" if "month_lengths" in attributes else "standard"
    return str(attributes.get("calendar", "")).lower() or default


def counts_from_date(units: str) -> bool:
    return " since " in units or _UNITS.match(units) is not None


def parse_time_units(units: str) -> TimeUnits:
    """Raises ValueError unless all of the text is understood.

    >>> parsed = parse_time_units("hours since 1992-10-8 15:15:42.5 -6:00")
    >>> parsed.since_day, str(parsed.clock - parsed.zone)
    ('hours since 1992-10-8', '21:15:42.500000')
    """
    whole = _UNITS.fullmatch(" ".join(units.split()))
    match = whole and next(filter(None, (form.fullmatch(whole["reference"]) for form in _REFERENCES)), None)
    if not whole or not match:
        raise ValueError("the reference time is not understood")
    parts = match.groupdict()
    if parts.get("hour") and not parts.get("day"):
        raise ValueError("the reference time has a clock but no day")
    numbers = {name: float(parts.get(name) or 0) for name in _BOUNDS}
    for name, bound in _BOUNDS.items():
        if numbers[name] >= bound:
            raise ValueError(f"the {name.replace('_', ' ')} must be under {bound}")
    unit = whole["unit"].lower()
    unit, scale = next((known for names, known in _UNKNOWN_TO_CFTIME.items() if re.fullmatch(names, unit)), (unit, 1.0))
    zone = timedelta(hours=numbers["zone_hour"], minutes=numbers["zone_minute"])
    return TimeUnits(
        f"{unit} since {int(parts['year'])}-{parts.get('month') or 1}-{parts.get('day') or 1}",
        scale,
        timedelta(hours=numbers["hour"], minutes=numbers["minute"], seconds=numbers["second"]),
        -zone if parts.get("sign") == "-" else zone,
    )
