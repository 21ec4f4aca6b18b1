"""Times that are written as intervals, such as `2024-01-05T06:00/2024-01-05T07:00`."""

import re

_FORMS = (
    re.compile(r"(?P<start>\d{4}-\d\d-\d\d[^/]*)/[\dP].*"),
    re.compile(r"(?P<start>.*\d:\d\d) (?:-|–|to) \d.*:\d\d.*"),
)
_TWO_CLOCKS = re.compile(r"(?P<start>.*?(?P<begins>\d\d?:\d\d))[-–](?P<ends>\d\d?:\d\d)")


def interval_starts(cells: list[str]) -> list[str] | None:
    """The start of each interval, or None if the cells are no intervals."""
    for form in (*_FORMS, _TWO_CLOCKS):
        if not form.fullmatch(cells[0]):
            continue
        matches = [match for match in map(form.fullmatch, cells) if match]
        if len(matches) == len(cells) and (form is not _TWO_CLOCKS or _are_no_zones(matches)):
            return [match["start"] for match in matches]
    return None


def _minutes(clock: str) -> int:
    hours, minutes = clock.split(":")
    return 60 * int(hours) + int(minutes)


def _are_no_zones(matches: list[re.Match[str]]) -> bool:
    """06:00-07:00 may also be six o'clock, seven hours west. But a zone does not move with the clock."""
    ends = {match["ends"] for match in matches}
    lengths = {(_minutes(match["ends"]) - _minutes(match["begins"])) % 1440 for match in matches}
    return len(ends) > 1 and len(lengths) == 1
