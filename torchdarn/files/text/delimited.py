"""Observations in CSV and TSV files, wide or long."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from itertools import chain
from pathlib import Path

import numpy as np

from torchdarn.errors import InputError
from torchdarn.files import names
from torchdarn.files.gaps import blank_markers, possible_markers
from torchdarn.files.options import Options
from torchdarn.files.readings import Readings
from torchdarn.files.source import OptionNeeded, quote, quote_all
from torchdarn.files.text.dated_columns import find_dated_column
from torchdarn.files.text.dates_across import turn_dates_down
from torchdarn.files.text.decoding import read_text
from torchdarn.files.text.headers import NoHeader
from torchdarn.files.text.layouts import Layout, find_layout
from torchdarn.files.text.numerals import FLAGS, Numerals, is_number, without_flag
from torchdarn.files.text.parts_across import turn_parts_down
from torchdarn.files.text.sheet import Sheet, read_sheet, without_first_lines
from torchdarn.files.text.telling import check_rows_apart
from torchdarn.files.text.time_columns import read_times
from torchdarn.files.text.time_parts import choose_time_parts
from torchdarn.files.text.unread import note_unread_columns
from torchdarn.files.text.zones import apply_zones, find_zone_column
from torchdarn.files.uncertainty import to_variances

_SPREADSHEET_ERRORS = frozenset({"#NULL!", "#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#SPILL!", "#CALC!"})


def read_delimited(file: Path, options: Options) -> Readings:
    text = read_text(file, options.encoding, options.sheet)
    if text.is_converted:
        options = replace(options, decimal=options.decimal or "point")
    sheet = _find_sheet(text.content, options)
    sheet, parts = turn_parts_down(sheet, choose_time_parts(sheet, options), options)
    time_columns = [part.position for part in parts]
    coordinates = names.find(options.coordinates or [], sheet.names, "coordinates")
    zone = find_zone_column(sheet, time_columns, options)
    taken = time_columns + coordinates
    if zone is not None:
        taken.append(zone)
    layout = find_layout(sheet, taken, options)
    doubt = check_rows_apart(sheet, parts, [*taken, *layout.labels], layout.values, options)
    numeric = [*layout.values, *layout.errors.values(), *coordinates]
    _strip_flags(sheet, numeric, options.missing or [])
    if text.is_converted:
        _blank_spreadsheet_errors(sheet, numeric)
    # A format says how the time is written, so its marks say nothing about the numbers'.
    shown = numeric + time_columns if options.time_format is None else numeric
    numerals = Numerals(chain.from_iterable(map(sheet.column, shown)), sheet.separator, options.decimal)
    times = read_times(sheet, parts, numerals, options)
    if zone is not None:
        times = apply_zones(times, sheet, zone, options)
    note_unread_columns(sheet, [*taken, *layout.labels, *numeric], layout, times, doubt, options)
    if layout.labels:
        labels = _labels_of_rows(sheet, layout.labels)
        text.check_names([times.name, *sorted(set(labels))])
        sensors, sensor_of_row = _sensors_of_rows(labels, options.sensors)
    else:
        sensors = [sheet.names[position] for position in layout.values]
        sensor_of_row = None
        text.check_names([times.name, *sensors])

    def read(position: int) -> np.ndarray:
        cells = sheet.column(position)
        if sensor_of_row is not None:
            cells = [cell if sensor >= 0 else "" for cell, sensor in zip(cells, sensor_of_row.tolist(), strict=True)]
        try:
            return numerals.read(cells, sheet.place(position), options.missing)
        except OptionNeeded as error:
            others = [sheet.names[at] for at in layout.values if any(map(is_number, sheet.column(at)))]
            is_a_sensor = not layout.labels and position in layout.values
            if is_a_sensor and others and _is_unlike_the_gaps(sheet, position, layout):
                raise OptionNeeded(f"{error}. {doubt}" if doubt else str(error), "sensors", others) from None
            raise

    values, variances = _read_values(sheet, layout, read, options)
    locations = _read_locations(sheet, coordinates, read, values, options) if coordinates else None
    if sensor_of_row is not None:
        values, variances = values[:, 0], None if variances is None else variances[:, 0]
    elif locations is not None:  # one platform carries all the sensors
        locations = np.broadcast_to(locations[:, None], (*values.shape, len(coordinates)))
    return Readings(times, sensors, values, variances, sensor_of_row, locations, sheet.notes, doubt)


def _find_sheet(text: str, options: Options) -> Sheet:
    """The table under a header that names a time. Failing that, one with dates in a column, or in its header."""
    try:
        return read_sheet(text, options)
    except NoHeader:
        if options.time_column is not None:
            raise
        rest = without_first_lines(text, options.skip_rows)
        name = find_dated_column(rest)
        if name is None:
            if (turned := turn_dates_down(rest)) is None:
                raise
            return turned
    sheet = read_sheet(text, replace(options, time_column=[name]))
    sheet.notes.append(f"Took {quote(name) if name else 'the column with no name'} for the time, as it holds dates.")
    return replace(sheet, is_time_guessed=True)


def _blank_spreadsheet_errors(sheet: Sheet, positions: list[int]) -> None:
    found = []
    for row in sheet.rows:
        for position in positions:
            if row.cells[position] in _SPREADSHEET_ERRORS:
                found.append(f"{row.cells[position]} on line {row.line}")
                row.cells[position] = ""
    if found:
        sheet.notes.append(f"Took the errors of formulas for gaps ({len(found):,} in all), such as {found[0]}.")


def _strip_flags(sheet: Sheet, positions: list[int], missing: list[str]) -> None:
    flagged, markers = [], {marker.casefold() for marker in missing}
    for position in positions:
        joined = "".join(sheet.column(position))
        for row in sheet.rows if any(sign in joined for sign in (*FLAGS, "---")) else ():
            cell = row.cells[position]
            if (bare := without_flag(cell)) != cell and cell.casefold() not in markers:
                row.cells[position] = bare
                flagged += [(row.line, cell)] * bool(bare)
    if flagged:
        line, cell = min(flagged)
        count = "1 number" if len(flagged) == 1 else f"{len(flagged):,} numbers"
        sheet.notes.append(f"Stripped the flag from {count}, as in {quote(cell)} on line {line}.")


def _is_unlike_the_gaps(sheet: Sheet, position: int, layout: Layout) -> bool:
    """Whether the column has words of its own. A dead sensor's mark is likely among the others' numbers too."""
    cells = set(sheet.column(position)) - {""}
    numeric = (column for column in map(sheet.column, layout.values) if any(map(is_number, column)))
    return all(map(cells.isdisjoint, numeric))


def _read_locations(
    sheet: Sheet, positions: list[int], read: Callable[[int], np.ndarray], values: np.ndarray, options: Options
) -> np.ndarray:
    columns = [blank_markers(read(position), options.missing, sheet.place(position)) for position in positions]
    locations = np.stack(columns, axis=1)
    for row, column in np.argwhere(np.isnan(locations) & ~np.isnan(values).all(1, keepdims=True))[:1].tolist():
        raise InputError(
            f"{sheet.place(positions[column])(row)}: the row has a value, but this coordinate is missing; "
            "fill it in or delete the row"
        )
    return locations


def _read_values(
    sheet: Sheet, layout: Layout, read: Callable[[int], np.ndarray], options: Options
) -> tuple[np.ndarray, np.ndarray | None]:
    def place(index: int) -> str:
        row, column = divmod(index, len(layout.values))
        return sheet.place(layout.values[column])(row)

    values = blank_markers(np.stack([read(position) for position in layout.values], axis=1), options.missing, place)
    if options.missing != [] and (marks := possible_markers(values)):
        found = ", ".join(dict.fromkeys(f"{mark:g}" for mark in marks.values()))
        where = quote_all(sheet.names[layout.values[column]] for column in marks)
        sheet.notes.append(f"Kept {found} in {where} as a value; add it to missing if it marks a gap.")
    if not layout.errors:
        return values, None
    variances = np.full_like(values, np.nan)
    for column, position in enumerate(layout.values):
        if (error := layout.errors.get(position)) is not None:
            errors = blank_markers(read(error), options.missing or [], sheet.place(error))
            name, kind = sheet.names[error], options.error_kind
            name += " (%)" * ("%" in sheet.unit(error) and "%" not in sheet.unit(position))
            variances[:, column] = to_variances(errors, values[:, column], name, kind, sheet.place(error))
    return values, variances


def _labels_of_rows(sheet: Sheet, positions: list[int]) -> list[str]:
    labels = []
    for index, row in enumerate(sheet.rows):
        label = ", ".join(" ".join(row.cells[position].split()) for position in positions if row.cells[position])
        if not label:
            raise InputError(f"{sheet.line(index)}: the sensor is missing; fill it in or delete the row")
        labels.append(label)
    return labels


def _sensors_of_rows(cells: list[str], wanted: list[str] | None) -> tuple[list[str], np.ndarray]:
    """Spellings that differ in letter case are one sensor, unless the user lists more than one of them."""
    counts, asked = Counter(cells), Counter(map(names.fold_name, wanted or ()))
    usual: dict[str, str] = {}
    name_of = {}
    for cell in sorted(counts, key=lambda cell: (-counts[cell], cell)):
        folded = names.fold_name(cell)
        name_of[cell] = cell if asked[folded] > 1 else usual.setdefault(folded, cell)
    sensors = sorted(set(name_of.values()), key=names.natural_order)
    if wanted is not None:
        sensors = [sensors[index] for index in names.find(wanted, sensors, "sensors")]
    index_of = {name: index for index, name in enumerate(sensors)}
    return sensors, np.array([index_of.get(name_of[cell], -1) for cell in cells])
