"""A file of observations as arrays, in order of time."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from torchdarn.errors import InputError
from torchdarn.files import limits
from torchdarn.files.options import Options
from torchdarn.files.places import names_by_place, rank_places
from torchdarn.files.readings import Readings
from torchdarn.files.repeats import Merged, merge_rows
from torchdarn.files.source import identify_file, quote
from torchdarn.files.text.delimited import read_delimited
from torchdarn.files.times.steps import count_steps, to_steps


@dataclass(frozen=True, eq=False)
class Table:
    steps: np.ndarray  # int64 [time], increasing, from 0 on
    values: np.ndarray  # float64 [time, sensor] or [batch, time, sensor]; NaN is missing
    variances: np.ndarray | None  # shaped like values; NaN where the file gives no error
    sensors: list[str]
    times: np.ndarray  # [time]: int64, float64 or datetime64[us]
    time_name: str
    time_attributes: dict[str, object] = field(default_factory=dict)  # CF's units and calendar, if `times` are numbers
    notes: list[str] = field(default_factory=list)  # a sentence for each thing that was skipped or stripped
    locations: np.ndarray | None = None  # float64 [time, sensor, dimension]; NaN where a sensor has no row
    counts: np.ndarray | None = None  # shaped like values: how many readings without an error each is the mean of
    origin: str | None = None  # the time of step 0
    utc_offsets: np.ndarray | None = None  # timedelta64 [time]: how far the local clock is ahead, if there is a zone


def read_table(
    path: str | os.PathLike[str],
    *,
    step_length: float | str | None = None,
    start: float | str | None = None,
    time_column: Sequence[str] | str | None = None,
    time_format: Sequence[str] | str | None = None,
    sensor_column: Sequence[str] | str | None = None,
    sensors: Sequence[str | int] | str | None = None,
    variable: str | None = None,
    error_kind: str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    missing: Sequence[float | str] | float | str | None = None,
    columns: Sequence[str] | None = None,
    skip_rows: int = 0,
    coordinates: Sequence[str] | str | None = None,
    sheet: str | None = None,
    snap: bool = False,
    irregular: bool = False,
) -> Table:
    """Read observations from a CSV, TSV or NetCDF file. docs/files.md has the layouts.

    Args:
        step_length: the length of a model step: a number for model times, a duration such as "6h" for dates.
        start: the time of step 0. By default 0 for steps and model times, and the earliest for dates and years.
        time_column: the column or NetCDF variable that holds the time, or a list of those that make it up.
        time_format: how the time is written, such as "%Y %j %H%M", with a space between its columns.
        sensor_column: the column of a long file that names each row's sensor, or a list of those that do together.
        sensors: the sensors to read, in the operator's order.
        variable: the NetCDF variable, or the column of a long file, that holds the values.
        error_kind: "std" or "variance", for errors whose name does not say; "ignore" leaves the file's errors out.
        date_order: "dmy", "mdy" or "ymd".
        decimal: "point" or "comma"; "." and "," do too.
        encoding: of a text file with no byte-order mark.
        missing: more marks for a missing value, such as -999.
        columns: a name for each column of a text file that has no header.
        skip_rows: how many lines at the top of a text file to pass over.
        coordinates: the columns or NetCDF variables that say where a sensor is at each time, such as ["lat", "lon"].
        sheet: of a workbook that has several.
        snap: move each time to its nearest step.
        irregular: make one step of each interval between two times. For dates, `step_length` is the unit of time.
    """
    options = Options.checked(
        step_length=step_length,
        start=start,
        time_column=time_column,
        time_format=time_format,
        sensor_column=sensor_column,
        sensors=sensors,
        variable=variable,
        error_kind=error_kind,
        date_order=date_order,
        decimal=decimal,
        encoding=encoding,
        missing=missing,
        columns=columns,
        skip_rows=skip_rows,
        coordinates=coordinates,
        sheet=sheet,
        snap=snap,
        irregular=irregular,
    )
    with identify_file(path) as (file, format):
        table = build_table(read_file(file, format, options), options)
    if table.notes:
        warnings.warn(f"{path}: {' '.join(table.notes)}", UserWarning, stacklevel=3)  # past read_observations
    return table


def read_file(file: Path, format: str, options: Options) -> Readings:
    if format == "npy":
        raise InputError("a .npy file has no times; save the observations as CSV or NetCDF")
    if format == "text":
        return read_delimited(file, options)
    if options.sheet is not None:
        raise InputError("sheet is for Excel workbooks, but this is NetCDF; leave it out")
    if options.columns is not None or options.skip_rows:
        raise InputError("columns and skip_rows are for text, but this is NetCDF; leave them out")
    if options.sensor_column is not None:
        raise InputError("sensor_column is for text, but this is NetCDF; leave it out")
    from torchdarn.files.netcdf.netcdf_table import read_netcdf

    return read_netcdf(file, options)


def _spread_rows(readings: Readings, array: np.ndarray, slots: np.ndarray, count: int) -> np.ndarray:
    """The values or variances as [..., slot, sensor], given that no sensor has two rows in one slot."""
    if readings.sensor_of_row is None:
        dense = np.full((*array.shape[:-2], count, array.shape[-1]), np.nan)
        dense[..., slots, :] = array
        return dense
    dense = np.full((count, len(readings.sensors)), np.nan)
    kept = readings.sensor_of_row >= 0
    dense[slots[kept], readings.sensor_of_row[kept]] = array[kept]
    return dense


def _spread_locations(readings: Readings, slots: np.ndarray, count: int) -> np.ndarray | None:
    """The locations as [slot, sensor, dimension]. Rows that share a slot have one place, or none."""
    if readings.locations is None:
        return None
    dense = np.full((count, len(readings.sensors), readings.locations.shape[-1]), np.nan)
    rows = ~np.isnan(readings.locations).reshape(len(slots), -1).all(1)
    if readings.sensor_of_row is None:
        dense[slots[rows]] = readings.locations[rows]
    else:
        rows &= readings.sensor_of_row >= 0
        dense[slots[rows], readings.sensor_of_row[rows]] = readings.locations[rows]
    return dense


def _merge_repeats(readings: Readings, slots: np.ndarray, count: int) -> tuple[Merged, str] | None:
    """With a note. None if no sensor has two rows at one step."""
    sensors, width = readings.sensor_of_row, len(readings.sensors)
    rows = np.arange(len(slots)) if sensors is None else np.flatnonzero(sensors >= 0)
    keys = slots if sensors is None else (slots * width + sensors)[rows]
    _, firsts, groups = np.unique(keys, return_index=True, return_inverse=True)
    if not len(again := np.flatnonzero(firsts[groups] != np.arange(len(rows)))):
        return None
    row, earlier = int(rows[again[0]]), int(rows[firsts[groups[again[0]]]])
    where = f"{readings.times.describe(row)} repeats the step of {readings.times.place(earlier)}"
    if sensors is None:
        merged = merge_rows(readings.values, readings.variances, slots, count)
    else:
        variances = None if readings.variances is None else readings.variances[rows, None]
        merged = merge_rows(readings.values[rows, None], variances, keys, count * width)
        merged = merged and Merged(*(own if own is None else own.reshape(count, width) for own in merged))  # type: ignore[arg-type]
    if merged is None:
        raise InputError(
            f"{where}, and only some repeated readings have an error; give all one, or set error_kind to ignore"
        )
    note = f"Took the mean of a sensor's readings where they share a step, with its smaller error: {where}."
    return merged, f"{note} {readings.doubt}".strip()


def _steps_of_rows(readings: Readings, options: Options) -> np.ndarray:
    try:
        return to_steps(readings.times, options, readings.sensor_of_row)
    except InputError as error:
        if readings.doubt:  # or the advice would lead to a mean of what may be different things
            raise InputError(f"{error}. {readings.doubt}") from None
        raise


def build_table(readings: Readings, options: Options) -> Table:
    steps, first_rows, slots = np.unique(_steps_of_rows(readings, options), return_index=True, return_inverse=True)
    # Each place of a step has a slot of its own. In the end, a step's slots are laid side by side.
    ranks = rank_places(readings, slots)
    places = int(ranks.max()) + 1
    slots = slots * places + ranks
    count = len(steps) * places
    dimensions = [] if readings.locations is None else [readings.locations.shape[-1]]
    limits.check_shape([len(steps), places * len(readings.sensors), *dimensions])
    sensors = names_by_place(readings.sensors, places)
    used = _used_sensors(readings, ranks, places)

    def side_by_side(array: np.ndarray) -> np.ndarray:
        return array.reshape(*array.shape[:-2], len(steps), -1)[..., used]

    notes = list(readings.notes)
    counts = None
    if (repeats := _merge_repeats(readings, slots, count)) is None:
        values = _spread_rows(readings, readings.values, slots, count)
        variances = None if readings.variances is None else _spread_rows(readings, readings.variances, slots, count)
    else:
        (values, variances, counts), note = repeats
        notes.append(note)
    locations = _spread_locations(readings, slots, count)
    if places > 1:
        sensors = np.array(sensors, dtype=object)[used].tolist()
        notes.append(
            f"A sensor has up to {places} places in one step, as on {readings.times.place(int(ranks.argmax()))}. Each "
            f"further place is a further sensor, such as {quote(sensors[len(readings.sensors)])}."
        )
    dates = readings.times.dates
    return Table(
        steps=steps,
        values=side_by_side(values),
        variances=None if variances is None else side_by_side(variances),
        sensors=sensors,
        times=readings.times.values[first_rows],
        time_name=readings.times.name,
        time_attributes=readings.times.attributes,
        notes=notes,
        locations=None if locations is None else locations.reshape(len(steps), -1, *dimensions)[:, used],
        counts=None if counts is None else side_by_side(counts),
        origin=count_steps(readings.times, options).origin,
        utc_offsets=(dates.local - dates.moments)[first_rows] if dates and dates.zoned else None,
    )


def _used_sensors(readings: Readings, ranks: np.ndarray, places: int) -> np.ndarray | slice:
    """Which of all sensors at all places to keep. In a long file, only some may have a further place."""
    if readings.sensor_of_row is None or places == 1:
        return slice(None)
    width = len(readings.sensors)
    return np.union1d(np.arange(width), (ranks * width + readings.sensor_of_row)[ranks > 0])
