"""`analysis.nc` and `analysis.csv`: the mean and spread of a run on real data, under the user's names and times."""

import bisect
import csv
import itertools
from collections.abc import Hashable, Iterator
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from torchdarn.files import Table
from torchdarn.files.times.time_units import calendar_of, parse_time_units
from torchdarn.meanings import MEANINGS
from torchdarn.numerics.fields import Fields
from torchdarn.reporting import netcdf
from torchdarn.reporting.on_grid import make_variables
from torchdarn.reporting.summary_json import BatchResult
from torchdarn.reporting.tables import csv_text
from torchdarn.store import storage
from torchdarn.store.spool import Spool

_Part = tuple[Table, BatchResult, Spool]


def _time_count(table: Table, result: BatchResult) -> int:
    return int(np.searchsorted(table.steps, result["last_step"], side="right"))


def _fields(spool: Spool) -> dict[str, str]:
    """By their names in the files."""
    fields = {"mean": "analysis_mean", "spread": "analysis_spread"}
    smoothed = {"smoothed": "smoother_mean", "smoothed_spread": "smoother_spread"}
    return fields | (smoothed if "smoother_mean" in spool.names("field") else {})


def _blocks(part: _Part) -> Iterator[tuple[int, list[np.ndarray]]]:
    table, result, spool = part
    count, length = _time_count(table, result), max(1, 2**18 // (len(result["indices"]) * len(result["variables"])))
    for first in range(0, count, length):
        stop = min(first + length, count)
        yield first, [spool.read(f"field.{name}", first, stop) for name in _fields(spool).values()]


def _make_variables(
    file: netCDF4.Dataset, result: BatchResult, kinds: list[str], time: str, on_grid: Fields | None
) -> list[list[Any]]:
    """For each kind of result, its variables, each with its field if it is on a grid."""
    if on_grid is not None:
        return make_variables(file, on_grid, kinds, ("experiment", time))
    netcdf.coordinate(file, "variable", result["variables"])
    variables = [netcdf.data_variable(file, name, ("experiment", time, "variable")) for name in kinds]
    for variable in variables:
        variable.long_name = MEANINGS.get(f"analysis_{variable.name}", variable.long_name)
    return [[(variable, None)] for variable in variables]


def _write_netcdf(path: Path, parts: list[_Part], on_grid: Fields | None) -> None:
    table, result, spool = parts[0]
    count, indices = _time_count(table, result), sorted(index for _, one, _ in parts for index in one["indices"])
    reserved = table.time_name in ("experiment", "variable", *_fields(spool))
    time = table.time_name if table.time_name.isidentifier() and not reserved else "time"
    with netcdf.dataset(path, "torchdarn analyses") as file:
        file.setncatts({"Conventions": "CF-1.9", "history": "made by torchdarn"})
        netcdf.coordinate(file, "experiment", indices).long_name = "experiment"
        times = table.times[:count]
        if times.dtype.kind == "M":
            axis = netcdf.coordinate(file, time, times.astype("datetime64[us]").astype(np.int64))
            axis.setncatts(
                {"units": "microseconds since 1970-01-01", "calendar": "proleptic_gregorian", "standard_name": "time"}
            )
        else:
            axis = netcdf.coordinate(file, time, times)
            axis.setncatts(table.time_attributes)
            if " since " in str(table.time_attributes.get("units")):
                axis.standard_name = "time"
        axis.long_name = table.time_name
        if time != "step":
            netcdf.coordinate(file, "step", table.steps[:count], along=time).long_name = "model step"
            file.coordinates = "step"
        variables = _make_variables(file, result, list(_fields(spool)), time, on_grid)
        for part in parts:
            places = [bisect.bisect_left(indices, index) for index in part[1]["indices"]]
            for first, kinds in _blocks(part):
                for made, values in zip(variables, kinds, strict=True):
                    for (variable, field), (own, placed) in itertools.product(made, netcdf.runs_of(places)):
                        block = values[:, own].swapaxes(0, 1)
                        variable[placed, first : first + len(values)] = block if field is None else field.on_grid(block)


def _time_meanings(table: Table) -> dict[str, list[str]]:
    """A column that tells what the numbers of a CF time stand for: their dates, or their units if they have none."""
    if not table.time_attributes:
        return {}
    units, calendar = str(table.time_attributes["units"]), calendar_of(table.time_attributes)
    try:
        parsed = parse_time_units(units)
        texts = [date.isoformat() for date in parsed.dates(table.times * parsed.scale, calendar)]
    except (ValueError, OverflowError):  # months of unequal length, or a calendar that cftime lacks
        return {"time_units": [csv_text(f"{units} ({calendar} calendar)")] * len(table.times)}
    whole_days = all(text.endswith("T00:00:00") for text in texts)
    return {"calendar_date": [text.partition("T")[0] for text in texts] if whole_days else texts}


def _write_csv(path: Path, parts: list[_Part]) -> None:
    table, result, spool = parts[0]
    names = [f"{name}_{kind}" for kind in _fields(spool) for name in result["variables"]]
    times, meanings = table.times, _time_meanings(table)
    if times.dtype.kind == "M":
        unit = next((unit for unit in ("D", "s") if (times == times.astype(f"datetime64[{unit}]")).all()), "us")
        times = np.datetime_as_string(times, unit=unit)  # type: ignore[call-overload]
    with storage.atomic(path) as partial, partial.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow([*map(csv_text, [table.time_name, "experiment", *names, *meanings])])
        for part in parts:
            for first, fields in _blocks(part):
                for row, both in enumerate(np.concatenate(fields, axis=-1), start=first):
                    meaning = [column[row] for column in meanings.values()]
                    for index, values in zip(part[1]["indices"], both.tolist(), strict=True):
                        cells = (value if value == value else "" for value in values)
                        writer.writerow([times[row], index, *cells, *meaning])


def write_analyses(folder: Path, parts: list[_Part], grids: list[Fields | None]) -> None:
    """Batches with the same times and variables share their files. A grid over files gives analysis_2 and so on.

    The `grids` are those of the parts. Fields get no CSV file, which would have a column for each cell.
    """
    alike: dict[Hashable, tuple[list[_Part], Fields | None]] = {}
    for (table, result, spool), fields in zip(parts, grids, strict=True):
        grid = None if fields is None or fields.is_list else fields
        key = (
            table.times[: _time_count(table, result)].tobytes(),
            str(table.time_attributes),
            (*result["variables"], *_fields(spool)),
        )
        alike.setdefault(key, ([], grid))[0].append((table, result, spool))
    for number, (group, grid) in enumerate(alike.values(), start=1):
        stem = "analysis" if number == 1 else f"analysis_{number}"
        _write_netcdf(folder / f"{stem}.nc", group, grid)
        if grid is None:
            _write_csv(folder / f"{stem}.csv", group)
