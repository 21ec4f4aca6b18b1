"""The options of `read_table`, checked before the file is touched."""

from collections.abc import Iterable
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any

from torchdarn.errors import InputError
from torchdarn.files.durations import StepLength, parse_step_length


@dataclass(frozen=True)
class Options:
    step_length: StepLength | None
    start: str | None
    time_column: str | None
    sensors: list[str] | None
    variable: str | None
    error_kind: str | None
    date_order: str | None
    decimal: str | None
    encoding: str | None
    missing: list[str] | None

    @classmethod
    def checked(cls, **given: Any) -> "Options":
        given = dict.fromkeys(field.name for field in fields(cls)) | given
        sensors = _texts(given["sensors"], "sensors")
        if sensors is not None and (not sensors or len(set(sensors)) < len(sensors)):
            raise InputError("sensors must name at least one sensor, and each only once")
        return cls(
            step_length=None if given["step_length"] is None else parse_step_length(given["step_length"]),
            sensors=sensors,
            missing=_texts(given["missing"], "missing"),
            error_kind=_choice(given["error_kind"], "error_kind", "std", "variance", "ignore"),
            date_order=_choice(given["date_order"], "date_order", "dmy", "mdy", "ymd"),
            decimal=_choice({".": "point", ",": "comma"}.get(str(given["decimal"]), given["decimal"]), *_DECIMAL),
            **{name: _text(given[name]) for name in ("start", "time_column", "variable", "encoding")},
        )


_DECIMAL = ("decimal", "point", "comma")  # words, since a bare comma makes a sweep on the command line


def _text(value: Any) -> str | None:
    return None if value is None else str(value).strip()


def _texts(value: Any, name: str) -> list[str] | None:
    if value is None:
        return None
    items = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    if not all(isinstance(item, str | Real) for item in items):
        raise InputError(f"{name} must be a text, a number or a list of them, got {value!r}")
    return [str(item).strip() for item in items]


def _choice(value: Any, name: str, *choices: str) -> str | None:
    if value is not None and str(value).lower() not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}; got {value!r}")
    return None if value is None else str(value).lower()
