"""`series.nc`: the time series of all experiments, copied from the spools a block at a time."""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
from numpy.typing import ArrayLike

from torchdarn.meanings import MEANINGS
from torchdarn.reporting.plots.maps import Maps
from torchdarn.reporting.summary_json import BatchResult, Entry, Summary
from torchdarn.store import storage
from torchdarn.store.spool import Spool


@contextmanager
def dataset(path: Path, title: str) -> Iterator[netCDF4.Dataset]:
    with storage.atomic(path) as partial:
        try:
            with netCDF4.Dataset(partial, "w") as file:
                file.setncatts({"format": storage.FORMAT, "title": title, "source": "torchdarn"})
                yield file
        except RuntimeError as error:  # how the library reports a full disk
            raise OSError(0, f"cannot be written ({error}); is the disk full?") from error


def coordinate(file: netCDF4.Dataset, name: str, values: ArrayLike, along: str | None = None) -> netCDF4.Variable:
    array = np.asarray(values)
    if along is None:
        file.createDimension(name, len(array))
    text = array.dtype.kind in "UO"
    variable = file.createVariable(name, str if text else array.dtype, (along or name,))
    variable[:] = array.astype(str).astype(object) if text else array
    return variable


def storable(attributes: Mapping[Any, Any]) -> dict[str, Any]:
    """A user's attributes, with those that NetCDF has no type for as text."""
    found = {}
    for key, value in attributes.items():
        is_list = isinstance(value, list | tuple) and all(type(entry) in (int, float) for entry in value)
        is_numeric = isinstance(value, int | float | np.number | np.ndarray) and np.asarray(value).dtype.kind in "iuf"
        found[str(key)] = value if is_list or (is_numeric and np.ndim(value) < 2) else str(value)
    return found


def data_variable(
    file: netCDF4.Dataset, name: str, dimensions: tuple[str, ...], chunks: tuple[int, ...] | None = None
) -> netCDF4.Variable:
    if name not in file.variables:
        cache = 2**20 if chunks else None
        variable = file.createVariable(name, "f8", dimensions, fill_value=np.nan, chunksizes=chunks, chunk_cache=cache)
        variable.long_name = MEANINGS.get(name, name)
    return file[name]


def runs_of(indices: list[int]) -> Iterator[tuple[slice, slice]]:
    """The stretches of consecutive indices: where they are in the list, and what they cover."""
    cuts = [0, *(np.flatnonzero(np.diff(indices) != 1) + 1), len(indices)]
    for start, stop in pairwise(cuts):
        yield slice(start, stop), slice(indices[start], indices[stop - 1] + 1)


def _write_labels(file: netCDF4.Dataset, entries: list[Entry]) -> None:
    coordinate(file, "experiment", range(len(entries)))
    labels = {key: [entry[key] for entry in entries] for key in ("repeat", "status")}
    for key in dict.fromkeys(key for entry in entries for key in entry["params"]):
        values = [entry["params"].get(key) for entry in entries]
        numeric = all(type(value) in (int, float) for value in values)
        labels[key] = values if numeric else ["" if value is None else str(value) for value in values]
    for key, values in labels.items():
        coordinate(file, key, values, along="experiment")
    file.coordinates = " ".join(labels)


def _write_first_experiment(file: netCDF4.Dataset, spool: Spool) -> None:
    if "truth" in spool.names("field"):
        steps, variables = spool.read("field.truth").shape
        coordinate(file, "picture_step", np.arange(1, steps + 1))
        coordinate(file, "variable", range(variables))
        for name in ("truth", "estimate"):
            data_variable(file, name, ("picture_step", "variable"))[:] = spool.read(f"field.{name}")
    if (maps := Maps.in_spool(spool)) is not None:
        axes = {"step": maps.steps, "field": range(maps.values["estimate"].shape[1])} | maps.axes
        dimensions = tuple(coordinate(file, f"map_{name}", values).name for name, values in axes.items())
        for name, values in maps.values.items():
            variable = data_variable(file, f"map_{name}", dimensions)
            variable[:], variable.long_name = values, f"{name} of experiment 0 after the analysis"
    traces = [name.split(".") for name in spool.names("trace")]
    for step, name in sorted(traces, key=lambda trace: trace[1] != "iteration"):
        values = spool.read(f"trace.{step}.{name}")
        if name == "iteration":
            coordinate(file, f"iteration_at_{step}", values.astype(np.int64))
        else:
            variable = data_variable(file, f"{name}_at_{step}", (f"iteration_at_{step}",))
            variable[:], variable.long_name = values, f"{name} of each iterate of experiment 0 at step {step}"


def write_series(path: Path, summary: Summary, parts: list[tuple[BatchResult, Spool]]) -> None:
    first, last = min(part["first_step"] for part, _ in parts), max(part["last_step"] for part, _ in parts)
    with dataset(path, "torchdarn time series; NaN where a step has no analysis, or after divergence") as file:
        file.settings = json.dumps(summary["settings"])
        _write_labels(file, summary["experiments"])
        coordinate(file, "step", np.arange(first, last + 1)).long_name = "model step"
        chunks = (min(len(summary["experiments"]), 16), min(last + 1 - first, 1024))
        for part, spool in parts:
            offset = part["first_step"] - first
            for row, series in spool.blocks("series", 0, part["last_step"] + 1 - part["first_step"]):
                for name, values in series.items():
                    variable = data_variable(file, name, ("experiment", "step"), chunks)
                    for own, placed in runs_of(part["indices"]):
                        variable[placed, offset + row : offset + row + len(values)] = values[:, own].T
        _write_first_experiment(file, parts[0][1])


def starts_with(path: Path, earlier: Path) -> bool:
    """Whether the numbers that the `earlier` file has are those of this one, which may go on for longer."""
    if not earlier.exists():
        return True
    with netCDF4.Dataset(path) as new, netCDF4.Dataset(earlier) as old:
        for file in (new, old):
            file.set_auto_mask(False)
        for name in old.variables.keys() & new.variables.keys():
            before = np.asarray(old[name][...])
            now = np.asarray(new[name][...])[tuple(map(slice, before.shape))]
            if before.dtype.kind == "f" and not np.array_equal(now, before, equal_nan=True):
                return False
    return True
