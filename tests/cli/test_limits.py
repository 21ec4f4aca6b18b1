"""Sizes that are refused before they take time or memory. docs/limits.md lists them."""

import datetime
from functools import cache

import cftime
import netCDF4
import numpy as np
import pandas as pd
import pytest

import torchdarn as td
from torchdarn.config import composing, grid
from torchdarn.files import read_array, read_table
from torchdarn.files.netcdf import contents
from torchdarn.studies.filters import make_filter

DATES = pd.date_range("2024-01-01", periods=2)


@cache
def default_config():
    return composing.plain(composing.compose([]))


def cells(settings, **own_grid):
    return grid.cells(default_config() | {"cases": {"only": settings}, "grid": own_grid})


@pytest.mark.parametrize(
    ("key", "limit", "others"),
    [
        ("steps", 10**9, {}),
        ("repeats", 10**7, {}),
        ("threads", 10**4, {}),
        ("ensemble_size", 10**15, {}),
        ("model.size", 10**15, {}),
        ("model.spin_up", 10**9, {}),
        ("model.substeps", 10**7, {"model.kind": "ode"}),
        ("observation.stride", 2**63 - 1, {}),
    ],
)
def test_a_setting_may_reach_its_limit_and_no_more(key, limit, others):
    assert cells(others | {key: limit})[0].settings[key] == limit
    with pytest.raises(td.InputError, match=f"{key}.*limit of {limit:,}"):
        cells(others | {key: limit + 1})


@pytest.mark.parametrize(
    ("key", "limit", "name"),
    [
        ("filter.max_iterations", 10**7, "ietkf_rn"),
        ("filter.lag", 1000, "ienks"),
        ("filter.model_runs", 1000, "guarded_map"),
    ],
)
def test_a_filter_holds_its_own_limits(key, limit, name):
    assert make_filter([cells({"filter": name, key: limit})[0].settings])
    with pytest.raises(td.InputError, match=f"{key} must be .* at most"):
        make_filter([cells({"filter": name, key: limit + 1})[0].settings])


def test_settings_that_cost_nothing_may_be_large():
    settings = {"seed": 2**128, "log.experiments": 10**30, "filter.lag": 10**4, "model.substeps": 10**8}
    assert cells(settings)[0].settings.items() >= settings.items()


@pytest.mark.parametrize("key", ["seed", "burn_in", "log.experiments", "observation.every", "filter.localization"])
def test_an_integer_beyond_floats_is_refused(key):
    with pytest.raises(td.InputError, match=f"{key} has 401 digits"):
        cells({key: 10**400})


@pytest.mark.parametrize(
    ("cases", "own_grid", "message"),
    [
        ({"a": {"repeats": 10**6}}, {"seed": list(range(11))}, "11,000,000 experiments"),
        ({"a": {}}, {"seed": [0, 1], "repeats": [1, 5 * 10**6]}, "10,000,002 experiments"),
        ({"a": {"repeats": 10**7}, "b": {}}, {}, "10,000,008 experiments"),
        ({"a": {}}, {"seed": list(range(1001)), "steps": list(range(100))}, "100,100 cells"),
    ],
)
def test_experiments_are_counted_before_any_cell_is_made(monkeypatch, cases, own_grid, message):
    monkeypatch.delattr(grid, "Cell")
    with pytest.raises(td.InputError, match=message):
        grid.cells(default_config() | {"cases": cases, "grid": own_grid})


def observations(steps):
    return td.Observations(steps, [1.0, 2.0], lambda x: x, 1.0)


@pytest.mark.parametrize(
    "steps",
    [
        DATES,
        DATES.tz_localize("UTC"),
        DATES.to_period(),
        DATES.to_series().astype("category"),
        DATES - DATES[0],
        list(DATES),
        np.array(["1970-01-02", "1970-01-03"], "datetime64[D]"),
        [0, np.timedelta64(1, "h")],
        np.array([0.0, np.timedelta64(1, "ns")], object),
        [datetime.date(2024, 1, 1), datetime.date(2024, 1, 2)],
        [datetime.timedelta(0), datetime.timedelta(1)],
        [cftime.DatetimeNoLeap(2024, 1, 1), cftime.DatetimeNoLeap(2024, 1, 2)],
    ],
)
def test_dates_are_not_steps(steps):
    with pytest.raises(td.InputError, match=r"steps must be numbers, not dates.*step_length"):
        observations(steps)


def test_the_way_out_of_dates_works():
    assert observations((DATES - DATES[0]) / pd.Timedelta("6h")).steps == [0, 4]


def test_observations_end_by_the_last_step():
    assert observations([0, 10**9]).steps == [0, 10**9]
    for steps in ([0, 10**9 + 1], DATES.astype("int64")):
        with pytest.raises(td.InputError, match=r"steps reach .* limit of 1,000,000,000"):
            observations(steps)
    for steps in ([0, 10**400], range(10**18)):
        with pytest.raises(td.InputError, match=r"^steps .* numbers"):
            observations(steps)


def test_an_analyser_takes_a_timestamp_as_its_step():
    analyser = td.Analyser(td.ETKF(), operator=lambda x: x, noise=2.0)
    assert analyser.analyse([[-1.0], [1.0]], [2.0], step=1_700_000_000_000).mean() == pytest.approx(1)


def unwritten(path, **lengths):
    """A few kilobytes, however many values it declares."""
    with netCDF4.Dataset(path, "w") as dataset:
        for name, length in lengths.items():
            dataset.createDimension(name, length)
        dataset.createVariable("step", "i4", ("step",), chunksizes=[1])
        dataset.createVariable("y", "f4", tuple(lengths), chunksizes=[1] * len(lengths))
    return path


@pytest.mark.parametrize(
    ("lengths", "message"),
    [
        ({"step": 0, "sensor": 10**10}, "has 0 times"),
        ({"step": 10**10, "sensor": 2}, "has 10,000,000,000 times"),
        ({"step": 2, "sensor": 4 * 10**7}, "has 40,000,000 sensors"),
        ({"batch": 0, "step": 2, "sensor": 10**10}, "has 10,000,000,000 sensors"),
        ({"batch": 10**10, "step": 2, "sensor": 2}, "limit of 100,000,000 numbers"),
    ],
)
def test_huge_dimensions_are_refused_unread(tmp_path, monkeypatch, lengths, message):
    monkeypatch.delattr(contents, "dimension_labels")
    with pytest.raises(td.InputError, match=rf"obs\.nc: .*{message}"):
        read_table(unwritten(tmp_path / "obs.nc", **lengths))


def test_an_unwritten_array_is_refused_before_its_names_are_read(tmp_path, monkeypatch):
    monkeypatch.delattr(contents, "dimension_labels")
    with pytest.raises(td.InputError, match=r"y\[member=0, step=0\]: the value is missing"):
        read_array(unwritten(tmp_path / "members.nc", member=2, step=3), "initial.file")


@pytest.mark.parametrize("chunks_at_once", [1, 2, 7])
def test_small_chunks_are_read_a_few_at_a_time(tmp_path, monkeypatch, chunks_at_once):
    monkeypatch.setattr(contents, "_CHUNKS_AT_ONCE", chunks_at_once)
    values, sensors = np.arange(35.0).reshape(7, 5), list("abcde")
    with netCDF4.Dataset(tmp_path / "obs.nc", "w") as dataset:
        dataset.createDimension("step", None)
        dataset.createDimension("sensor", 5)
        dataset.createVariable("step", "i4", ("step",))[:] = range(7)
        dataset.createVariable("sensor", str, ("sensor",), chunksizes=[2])[:] = np.array(sensors, object)
        dataset.createVariable("y", "f8", ("step", "sensor"), chunksizes=[1, 2])[:] = values
        assert max(values[block].size for block in contents._blocks(dataset["y"])) <= 2 * chunks_at_once
    table = read_table(tmp_path / "obs.nc")
    assert (table.values.tolist(), table.sensors) == (values.tolist(), sensors)


def test_assimilate_refuses_a_lone_step_that_is_a_timestamp():
    with pytest.raises(td.InputError, match=r"steps must be .* at most 1e\+09"):
        td.assimilate(lambda x: x, [[0.0], [1.0]], td.Observations([1.7e15], [[1.0]], lambda x: x, 1.0), td.ETKF())
