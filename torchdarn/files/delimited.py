"""Observations in CSV and TSV files, wide or long."""

from collections import Counter
from itertools import chain
from pathlib import Path

import numpy as np

from torchdarn.errors import InputError
from torchdarn.files import names
from torchdarn.files.decoding import read_text
from torchdarn.files.gaps import blank_markers
from torchdarn.files.layouts import Layout, find_layout
from torchdarn.files.numerals import Numerals
from torchdarn.files.options import Options
from torchdarn.files.readings import Readings
from torchdarn.files.sheet import Sheet, read_sheet
from torchdarn.files.time_columns import choose_time_columns, read_times
from torchdarn.files.uncertainty import to_variances


def read_delimited(file: Path, options: Options) -> Readings:
    text = read_text(file, options.encoding)
    sheet = read_sheet(text.content, options.time_column)
    time_columns = choose_time_columns(sheet, options)
    layout = find_layout(sheet, time_columns, options)
    numeric = chain(layout.values, layout.errors.values(), time_columns)
    numerals = Numerals(chain.from_iterable(map(sheet.column, numeric)), sheet.separator, options.decimal)
    times = read_times(sheet, time_columns, numerals, options)
    if layout.sensor is None:
        text.check_names([times.name, *(sheet.names[position] for position in layout.values)])
        sensors = [sheet.names[position] for position in layout.values]
        return Readings(times, sensors, *_numbers(sheet, layout, numerals, options, None))
    text.check_names([times.name, *sorted(set(sheet.column(layout.sensor)))])
    sensors, sensor_of_row = _sensors_of_rows(sheet, layout.sensor, options.sensors)
    values, variances = _numbers(sheet, layout, numerals, options, sensor_of_row >= 0)
    return Readings(times, sensors, values[:, 0], None if variances is None else variances[:, 0], sensor_of_row)


def _numbers(
    sheet: Sheet, layout: Layout, numerals: Numerals, options: Options, kept: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray | None]:
    def read(position: int) -> np.ndarray:
        cells, place = sheet.column(position), sheet.place(position)
        if kept is not None:
            cells = [cell if keep else "" for cell, keep in zip(cells, kept.tolist(), strict=True)]
        return numerals.read(cells, place, options.missing)

    def place(index: int) -> str:
        row, column = divmod(index, len(layout.values))
        return sheet.place(layout.values[column])(row)

    values = blank_markers(np.stack([read(position) for position in layout.values], axis=1), options.missing, place)
    if not layout.errors:
        return values, None
    variances = np.full_like(values, np.nan)
    for column, position in enumerate(layout.values):
        if (error := layout.errors.get(position)) is not None:
            errors = blank_markers(read(error), options.missing or [], sheet.place(error))
            name, kind = sheet.names[error], options.error_kind
            variances[:, column] = to_variances(errors, values[:, column], name, kind, sheet.place(error))
    return values, variances


def _sensors_of_rows(sheet: Sheet, position: int, wanted: list[str] | None) -> tuple[list[str], np.ndarray]:
    """Spellings that differ in letter case are one sensor, unless the user lists more than one of them."""
    cells = [" ".join(cell.split()) for cell in sheet.column(position)]
    if "" in cells:
        raise InputError(f"{sheet.line(cells.index(''))}: the sensor is missing; fill it in or delete the row")
    counts, asked = Counter(cells), Counter(map(names.folded, wanted or ()))
    usual: dict[str, str] = {}
    name_of = {}
    for cell in sorted(counts, key=lambda cell: (-counts[cell], cell)):
        folded = names.folded(cell)
        name_of[cell] = cell if asked[folded] > 1 else usual.setdefault(folded, cell)
    sensors = sorted(set(name_of.values()), key=names.natural_order)
    if wanted is not None:
        sensors = [sensors[index] for index in names.find(wanted, sensors, "sensors")]
    index_of = {name: index for index, name in enumerate(sensors)}
    return sensors, np.array([index_of.get(name_of[cell], -1) for cell in cells])
