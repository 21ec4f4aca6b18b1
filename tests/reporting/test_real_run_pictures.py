"""What the pictures and files of a run on real readings say."""

import warnings

import cftime
import numpy as np
import pandas as pd
import pytest
import xarray

import torchdarn as td
from torchdarn.reporting.plots import figures

MEMBERS = np.random.default_rng(0).normal(size=(10, 1))


def readings(values, first=1):
    return td.Observations(range(first, first + len(values)), values, lambda x: x, noise=9.0)


def band(axes):
    heights = axes.collections[0].get_paths()[0].vertices[:, 1]
    return heights.min(), heights.max()


def test_a_sensors_band_includes_its_noise():
    result = td.assimilate(lambda x: x, MEMBERS, readings([0.0]), td.ETKF())
    low, high = band(result.plot(variables=[]).axes[0])
    assert (high - low) / 4 == pytest.approx(np.sqrt(MEMBERS.var(ddof=1) + 9))


def test_the_band_of_a_pure_forecast_is_whole():
    result = td.assimilate(lambda x: 0.9 * x, 5 + MEMBERS, readings([np.nan] * 20), td.ETKF(), 1.0)
    (axes,) = result.plot(variables=[]).axes
    assert axes.get_ylim()[0] <= band(axes)[0] and band(axes)[1] <= axes.get_ylim()[1]
    assert "observation" not in [text.get_text() for text in axes.figure.legends[0].get_texts()]


def test_float32_is_plotted_without_a_warning():
    result = td.assimilate(lambda x: x, MEMBERS.astype(np.float32), readings([0.0, 1.0]), td.ETKF())
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        assert len(result.plot().axes) == 2


def test_maps_name_their_field_its_unit_and_the_date(tmp_path, monkeypatch):
    drawn, as_png = {}, figures.as_png
    monkeypatch.setattr(figures, "save", lambda figure, path: drawn.update({path.name: figure}))
    monkeypatch.setattr(figures, "as_png", lambda figure: as_png(drawn.setdefault("TensorBoard", figure)))
    values = np.random.default_rng(0).normal(size=(6, 3, 4))
    sea = xarray.DataArray(values, {"lat": range(3), "lon": range(4)}, ["member", "lat", "lon"], "t$s$", {"units": "K"})
    buoy = pd.Series([0.1, 0.2], pd.date_range("2024-03-01", periods=2))
    observations = td.Observations(buoy, operator=lambda field: field[..., 1, 1], noise=1.0, step_length="1d")
    td.assimilate(lambda field: field, sea, observations, td.ETKF(), logdir=tmp_path)
    for place in ("maps.png", "TensorBoard"):
        assert drawn[place].axes[0].get_title() == "Estimate\nt\\$s\\$ in K, 2024-03-01"
    assert "lambda" not in drawn["maps.png"].get_suptitle()
    for name in ("u/v", "$t", "t "):
        with pytest.raises(td.InputError, match="does not allow the name"):
            td.assimilate(lambda field: field, sea.rename(name), observations, td.ETKF(), logdir=tmp_path / "other")
    assert not (tmp_path / "other").exists()


def test_the_stored_scores_of_a_fit_leave_out_its_training_period(tmp_path):
    walk = readings(np.random.default_rng(1).normal(size=30).cumsum())
    fitted = td.fit(lambda x: x, MEMBERS, walk, td.ETKF(), 1.0, until=20, logdir=tmp_path, progress=False)
    stored = pd.read_csv(tmp_path / "scores.csv").iloc[0]
    assert stored["count"] == 10 and stored.rmse == pytest.approx(fitted.result.scores(since=21).rmse.item())


def test_a_constant_is_drawn_on_a_readable_axis():
    members = np.column_stack([MEMBERS, 0.7 + 1e-15 * MEMBERS])
    observations = td.Observations([1, 2], [0.0, 1.0], lambda x: x[..., :1], 1.0)
    low, high = td.assimilate(lambda x: x, members, observations, td.ETKF()).plot(1, sensors=[]).axes[0].get_ylim()
    assert low < 0.69 and high > 0.71


def test_the_analysis_file_keeps_a_model_calendar(tmp_path):
    dates = [cftime.datetime(year, 2, 30, calendar="360_day") for year in (2000, 2001)]
    observations = td.Observations(dates, [0.0, 1.0], lambda x: x, 1.0, step_length="1year")
    td.assimilate(lambda x: x, MEMBERS, observations, td.ETKF(), logdir=tmp_path)
    assert xarray.load_dataset(tmp_path / "analysis.nc").time.values.tolist() == dates
    assert pd.read_csv(tmp_path / "analysis.csv").calendar_date[1].startswith("2001-02-30")


def test_a_small_change_far_from_zero_keeps_its_axis():
    result = td.assimilate(lambda x: x, 5e7 + MEMBERS, readings([5e7, 5e7 + 1]), td.ETKF())
    assert np.ptp(result.plot(sensors=[]).axes[0].get_ylim()) < 20
