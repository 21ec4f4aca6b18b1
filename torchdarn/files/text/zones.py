"""A column that gives each row's time zone. It is either applied to the times, or a note says that it is not."""

import re
from dataclasses import replace

import numpy as np

from torchdarn.errors import InputError
from torchdarn.files import names
from torchdarn.files.options import Options
from torchdarn.files.source import quote
from torchdarn.files.text.numerals import is_number
from torchdarn.files.text.sheet import Sheet
from torchdarn.files.text.time_parts import is_finer, label_positions
from torchdarn.files.times.dates import Dates
from torchdarn.files.times.steps import Times

_USGS_NAME = "tz cd"
_PLAIN_NAME = re.compile(r".*time ?zone.*|tz (cd|code|name)|.*(utc|gmt|tz) ?offset.*|offset (from |to )?(utc|gmt)")
_POSSIBLE_NAME = re.compile(r"\b(tz|zone|offset)\b")  # also a torque, a district or a calibration
_UTC_NAME = re.compile(r"(?<![a-z])(utc|gmt)(?![a-z])", re.IGNORECASE)
_OFFSET = re.compile(r"(?:UTC|GMT)? ?([+-]?)(0?\d|1[0-4])(?::?(00|30|45)(?::00)?|([.,]\d+))?")
_WRITTEN_ZONE = re.compile(r"(UTC|GMT) ?[+-].+|[+-]\d\d:\d\d|[+-]0\d[03]0|(Africa|America|Asia|Australia|Europe|US)/.+")
_HOURS_EAST = {"AST": -4, "EST": -5, "CST": -6, "MST": -7, "PST": -8, "AKST": -9, "HST": -10}
_HOURS_EAST |= {zone.replace("ST", "DT"): hours + 1 for zone, hours in _HOURS_EAST.items()}
_HOURS_EAST |= {"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3}


def find_zone_column(sheet: Sheet, time_columns: list[int], options: Options) -> int | None:
    """The column that holds zones by its name or by its cells, unless the time's own name says that it is in UTC."""
    if any(_UTC_NAME.search(f"{sheet.names[position]} {sheet.unit(position)}") for position in time_columns):
        return None
    asked = options.asked_names()
    labels = label_positions(sheet, options)
    for position, name in enumerate(sheet.names):
        if position in time_columns or names.fold_name(name) in asked:
            continue
        if _PLAIN_NAME.fullmatch(names.role(name)):
            return position
        if position in labels:
            continue
        has_zones = all(_is_zone(row.cells[position]) and not is_number(row.cells[position]) for row in sheet.rows)
        if has_zones or (_POSSIBLE_NAME.search(names.role(name)) and any(map(_is_zone, sheet.column(position)))):
            return position
    return None


def _is_zone(cell: str) -> bool:
    if cell in ("Z", "WET", "WEST"):  # more often an axis, the weather or a district
        return False
    return cell in _HOURS_EAST or bool(_WRITTEN_ZONE.fullmatch(cell))


def _minutes_east(zone: str) -> int | None:
    """How far the zone is ahead of UTC, or None if that is not known. A bare number counts hours."""
    if zone.upper() in _HOURS_EAST:
        return 60 * _HOURS_EAST[zone.upper()]
    if (match := _OFFSET.fullmatch(zone)) is None:
        return None
    sign, hours, minutes, fraction = match.groups(default="")
    size = round(60 * float(hours + fraction.replace(",", "."))) + int(minutes or 0)
    return -size if sign == "-" else size


def apply_zones(times: Times, sheet: Sheet, position: int, options: Options) -> Times:
    """The times in UTC if their zone changes, since the clocks alone would then be hours off."""
    name = quote(sheet.names[position])
    zones = sheet.column(position)
    minutes = {zone: _minutes_east(zone) for zone in zones}
    if set(minutes.values()) == {0}:
        return times
    dates = times.dates
    if dates is None or dates.zoned:
        sheet.notes.append(f"Left out {name}: a time zone, which these times do not need.")
        return times
    role = names.role(sheet.names[position])
    is_usgs = role == _USGS_NAME
    clocks = np.unique(dates.local - dates.local.astype("datetime64[D]"))
    has_long_steps = not is_usgs and not is_finer(options.step_length, "day")
    are_days = len(clocks) == 1 and (has_long_steps or not clocks[0])  # a day is the same day in any zone
    if len(minutes) == 1 or are_days:
        sheet.notes.append(f"Took the times as written, without the zone in {name}.")
        return times
    unknown = [zone for zone in minutes if minutes[zone] is None]
    if unknown and is_usgs:
        place = sheet.place(position)(zones.index(unknown[0]))
        raise InputError(f"{place}: {quote(unknown[0])} is no known zone; give the times in UTC")
    if unknown or not (_PLAIN_NAME.fullmatch(role) or _POSSIBLE_NAME.search(role)):
        sheet.notes.append(
            f"Took the times as written, though the zone in {name} changes. If they are local times, they are hours "
            "off: give them in UTC, or give offsets such as -05:00 in a column 'utc_offset'."
        )
        return times
    offsets = np.array([minutes[zone] for zone in zones], dtype="timedelta64[m]")
    meanings = ", ".join(f"{zone} as UTC{east / 60:+g}" for zone, east in minutes.items() if east is not None)
    sheet.notes.append(f"Converted the times to UTC, as the zone in {name} changes. Took {meanings}.")
    dates = Dates(dates.local - offsets, dates.local, dates.order, zoned=True)
    return replace(times, values=dates.moments, dates=dates)
