"""Maps of states that have two dimensions."""

import numpy as np
import pytest
import xarray
from helpers import identity
from hypothesis import given
from hypothesis import strategies as st
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchdarn as td
from torchdarn.recording.snapshots import grid_of
from torchdarn.reporting.plots import maps


@given(st.integers(2, 5), st.integers(2, 5), st.integers(1, 3), st.integers(0, 99))
def test_a_grid_is_found_in_any_order_and_only_if_it_is_full(columns, rows, fields, seed):
    rng = np.random.default_rng(seed)
    x, y = np.sort(rng.normal(size=columns)), np.sort(rng.normal(size=rows))
    points = rng.permutation([(a, b) for a in x for b in y] * fields + [(np.nan, np.nan)])
    variables = grid_of(points)[2]
    assert variables.shape == (fields, rows, columns) and (np.diff(variables, axis=0) > 0).all()
    assert (points[variables, 0] == x).all() and (points[variables, 1] == y[:, None]).all()
    assert grid_of(np.delete(points, variables[0, 0, 0], axis=0)) is None and grid_of(points[:, :1]) is None
    points[variables[0, 0, 0]] = points[variables[0, 1, 1]]
    assert grid_of(points) is None


@pytest.mark.parametrize("has_truth", [True, False])
def test_a_users_grid_gets_maps_in_place_of_the_space_time_picture(tmp_path, has_truth):
    rng = np.random.default_rng(0)
    geometry = td.Geometry.sphere(np.tile([50, 40, 10], 4), np.repeat([0, 10, 20, 30], 3))
    observations = td.Observations([1, 2, 4, 5, 7], rng.normal(size=(5, 12)), identity, 1.0)
    truth = rng.normal(size=(8, 12)) if has_truth else None
    members = rng.normal(size=(2, 6, 12))
    result = td.assimilate(identity, members, observations, td.ETKF(), geometry=geometry, truth=truth, logdir=tmp_path)
    data = xarray.load_dataset(tmp_path / "series.nc")
    assert data.map_step.values.tolist() == [1, 4, 7] and ("map_truth" in data) == has_truth
    assert data.map_estimate.dims == ("map_step", "map_field", "map_latitude", "map_longitude")
    wanted = {"estimate": result.mean[0, ::2], "spread": result.spread[0, ::2]}
    for name, values in (wanted | ({"truth": truth[1::3]} if has_truth else {})).items():
        np.testing.assert_allclose(data[f"map_{name}"].sel(map_latitude=50, map_longitude=10)[:, 0], values[:, 3])
    assert (tmp_path / "maps.png").exists() and EventAccumulator(str(tmp_path)).Reload().Tags()["images"] == ["maps"]


def test_a_ring_gets_none(run):
    folder = run("filter=etkf steps=8 repeats=1", pictures=True)["folder"]
    assert (folder / "diagnostics.png").exists() and not (folder / "maps.png").exists()


@pytest.mark.parametrize(("fields", "last"), [(1, "step 9 (grey: diverged)"), (2, "field 2 of 2, step 3")])
def test_each_panel_has_its_title_its_values_and_a_colour_key(fields, last):
    values = dict(
        zip(("truth", "estimate", "spread"), np.random.default_rng(0).random((3, 2, fields, 3, 4)), strict=True)
    )
    values["estimate"][1] = values["spread"][1] = np.nan
    figure = maps.figure(maps.Maps([3, 9], {"y": np.arange(3.0), "x": np.arange(4.0)}, values), "heading")
    panels = [axes for axes in figure.axes if axes.images]
    assert [axes.get_title().split()[0] for axes in panels] == ["Truth", "Estimate", "Error:", "Spread:"] * 2
    assert panels[-1].get_title().endswith(last) and all(axes.images[0].colorbar for axes in panels)
    np.testing.assert_array_equal(panels[2].images[0].get_array(), (values["estimate"] - values["truth"])[0, 0])


@pytest.mark.parametrize(("fields", "limits"), [(1, [(0, 23), (0, 23)]), (2, [(24, 35), (36, 47)])])
def test_the_times_of_a_field_share_its_colours_and_two_fields_do_not(fields, limits):
    estimate = np.arange(24.0 * fields).reshape(2, fields, 3, 4)
    drawn = maps.Maps([3, 9], {"y": np.arange(3.0), "x": np.arange(4.0)}, {"estimate": estimate, "spread": estimate})
    panels = [axes for axes in maps.figure(drawn, "heading").axes if axes.images]
    assert [axes.images[0].get_clim() for axes in panels[::2]] == limits
