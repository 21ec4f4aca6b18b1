"""The options of `read_table`, checked before the file is touched."""

from collections.abc import Iterable
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any

from torchdarn.errors import InputError
from torchdarn.files.names import fold_name
from torchdarn.files.times.durations import StepLength, parse_step_length
from torchdarn.files.times.formats import TimeFormat


@dataclass(frozen=True)
class Options:
    step_length: StepLength | None
    start: str | None
    time_column: list[str] | None
    time_format: str | None
    sensor_column: list[str] | None
    sensors: list[str] | None
    variable: str | None
    error_kind: str | None
    date_order: str | None
    decimal: str | None
    encoding: str | None
    missing: list[str] | None
    columns: list[str] | None
    skip_rows: int
    coordinates: list[str] | None
    sheet: str | None
    snap: bool
    irregular: bool

    def asked_names(self) -> set[str]:
        """What the user wants read as values, folded for comparing with the file's names."""
        return {fold_name(name) for name in [*(self.sensors or ()), self.variable or ""] if name}

    @classmethod
    def checked(cls, **given: Any) -> "Options":
        given = dict.fromkeys(field.name for field in fields(cls)) | given
        sensors = _parse_texts(given["sensors"], "sensors")
        if sensors is not None and (not sensors or len(set(sensors)) < len(sensors)):
            raise InputError("sensors must name at least one sensor, and each only once")
        columns, coordinates = (
            _parse_texts(given["columns"], "columns"),
            _parse_texts(given["coordinates"], "coordinates"),
        )
        if columns is not None and len(columns) < 2:
            raise InputError(f"columns must be a list with a name for each column, the time's too; got {columns}")
        time_column = _parse_texts(given["time_column"], "time_column")
        sensor_column = _parse_texts(given["sensor_column"], "sensor_column")
        chosen = {"coordinates": coordinates, "time_column": time_column, "sensor_column": sensor_column}
        for name in (name for name, listed in chosen.items() if listed == []):
            raise InputError(f"{name} must name at least one column")
        skip_rows = 0 if given["skip_rows"] is None else given["skip_rows"]
        if isinstance(skip_rows, bool) or not isinstance(skip_rows, Integral) or skip_rows < 0:
            raise InputError(f"skip_rows must be a whole number of lines, 0 or more; got {skip_rows!r}")
        for name in (name for name in ("snap", "irregular") if given[name] not in (None, True, False)):
            raise InputError(f"{name} must be true or false, got {given[name]!r}")
        if given["snap"] and given["irregular"]:
            raise InputError("snap moves the times to regular steps, and irregular keeps them; set only one")
        return cls(
            snap=bool(given["snap"]),
            irregular=bool(given["irregular"]),
            columns=columns,
            skip_rows=int(skip_rows),
            coordinates=coordinates,
            time_column=time_column,
            time_format=_parse_format(given["time_format"]),
            sensor_column=sensor_column,
            step_length=None if given["step_length"] is None else parse_step_length(given["step_length"]),
            sensors=sensors,
            missing=_parse_texts(given["missing"], "missing"),
            error_kind=_parse_choice(given["error_kind"], "error_kind", "std", "variance", "ignore"),
            date_order=_parse_choice(given["date_order"], "date_order", "dmy", "mdy", "ymd"),
            decimal=_parse_choice({".": "point", ",": "comma"}.get(str(given["decimal"]), given["decimal"]), *_DECIMAL),
            **{name: _parse_text(given[name]) for name in ("start", "variable", "encoding", "sheet")},
        )


_DECIMAL = ("decimal", "point", "comma")  # words, since a bare comma makes a sweep on the command line


def _parse_text(value: object) -> str | None:
    return None if value is None else str(value).strip()


def _parse_texts(value: object, name: str) -> list[str] | None:
    if value is None:
        return None
    items = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    if not all(isinstance(item, str | Real) for item in items):
        raise InputError(f"{name} must be a text, a number or a list of them, got {value!r}")
    return [str(item).strip() for item in items]


def _parse_format(value: object) -> str | None:
    """One format for the whole time. It may be given as a list, with a format for each column."""
    pieces = _parse_texts(value, "time_format")
    return None if pieces is None else TimeFormat(" ".join(pieces)).text


def _parse_choice(value: object, name: str, *choices: str) -> str | None:
    if value is not None and str(value).lower() not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}; got {value!r}")
    return None if value is None else str(value).lower()
