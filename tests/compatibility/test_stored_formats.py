"""What a release stored must open in every later one. The files in `stored/` are never regenerated."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray
from helpers import every_second, lorenz96, series
from safetensors.numpy import load_file

import torchdarn as td
from torchdarn.reporting.command import report
from torchdarn.store import checkpoints

STORED = Path(__file__).with_name("stored") / "format_1"
COMMAND = "filter=guarded_map model.size=6 ensemble_size=4 steps=12 repeats=2 log.tensorboard=false"


def test_a_format_1_checkpoint_resumes(run, tmp_path, capsys):
    shutil.copytree(STORED / "unfinished", tmp_path / "out")
    resumed, stored = series(run(COMMAND, "out")), xarray.load_dataset(STORED / "finished/series.nc")
    assert "resuming at step 4" in capsys.readouterr().err
    # The steps before are kept, and the next ones are forecasts of the stored members. Then the filter is today's.
    for name in ("rmse", "spread", "rmse_no_assimilation"):
        np.testing.assert_allclose(resumed[name].sel(step=slice(7)), stored[name].sel(step=slice(7)))
    np.testing.assert_allclose(resumed.residual_background.sel(step=8), stored.residual_background.sel(step=8))
    assert resumed.rmse.notnull().all() and resumed.model_runs.dropna("step").step.values.tolist() == [8, 12]


def test_a_key_that_format_1_did_not_have_cannot_change_on_resuming(run, tmp_path):
    shutil.copytree(STORED / "unfinished", tmp_path / "out")
    with pytest.raises(td.InputError, match="model_runs=None, and this one has 2"):
        run(f"{COMMAND} filter.model_runs=2", "out")


@pytest.mark.parametrize("with_model", [False, True])
@pytest.mark.parametrize("format", ["format_1", "format_2"])
def test_a_saved_analyser_resumes(format, with_model, tmp_path):
    path, times = Path(shutil.copy(STORED.with_name(format) / "analyser.safetensors", tmp_path)), []

    def model(x, t):
        times.append(t)
        return lorenz96(x)

    before = checkpoints.load(path)[0]
    analyser = td.Analyser(td.GuardedMAP(), every_second, 1.0, model=model if with_model else None)
    analyser.load(path)
    assert analyser.analyse(lorenz96(before["ensemble"][0]), np.ones(4)).isfinite().all()
    analyser.save(path)
    after, facts = checkpoints.load(path)
    assert facts["step"] == 4 and after["memory.climate_count"] == before["memory.climate_count"] + 1 == 24
    assert times[-1:] == [3] * with_model  # its window opens at the saved analysis


def test_a_format_2_checkpoint_resumes(run, tmp_path, capsys):
    shutil.copytree(STORED.with_name("format_2") / "unfinished", tmp_path / "out")
    resumed, stored = series(run(COMMAND, "out")), xarray.load_dataset(STORED / "finished/series.nc")
    assert "resuming at step 4" in capsys.readouterr().err
    np.testing.assert_allclose(resumed.rmse.sel(step=slice(3)), stored.rmse.sel(step=slice(3)))
    assert resumed.rmse.notnull().all() and resumed.model_runs.dropna("step").step.values.tolist() == [4, 8, 12]


def test_format_1_results_open(run, tmp_path, capsys):
    shutil.copytree(STORED / "finished", tmp_path / "out")
    first = run(COMMAND, "out")["experiments"][0]
    assert xarray.load_dataset(tmp_path / "out/series.nc").rmse[0].mean().item() == pytest.approx(first["rmse"])
    report([str(tmp_path / "out")])
    assert "0/2" in capsys.readouterr().out


@pytest.mark.parametrize("state", ["python_finished", "python_unfinished"])
def test_a_format_2_logdir_opens(state, tmp_path, capsys):
    shutil.copytree(STORED.with_name("format_2") / state, tmp_path / "out")
    members, values = np.arange(12.0).reshape(3, 4) % 5, np.arange(6.0).reshape(3, 2)
    given = td.Lorenz96(4), members, td.Observations([1, 3, 4], values, td.Pointwise(stride=2), 1.0), td.ETKF()
    stored, fresh = (td.assimilate(*given, truth=np.ones((5, 4)), logdir=logdir) for logdir in (tmp_path / "out", None))
    assert ("resuming at step 3" if "un" in state else "finished already") in capsys.readouterr().err
    np.testing.assert_allclose([stored.mean, stored.forecast_spread], [fresh.mean, fresh.forecast_spread])


def test_the_half_widths_of_format_2s_tiles_become_one(tmp_path, capsys):
    stored = Path(__file__).with_name("stored") / "206259e/tiles.safetensors"
    analyser, before = td.Analyser(td.GuardedMAP(), td.Pointwise(stride=2), 1.0), load_file(stored)
    analyser.load(stored)
    analyser.analyse(before["ensemble"], np.zeros(80))
    analyser.save(tmp_path / "later")
    after, widths = load_file(tmp_path / "later"), before["memory.half_width"]
    assert widths.shape == (1, 5) and widths.std() > 0 and after["memory.half_width"].shape == (1, 1)
    assert analyser.diagnostics["half_width"].item() == pytest.approx(widths.mean())
    assert after["memory.climate_count"] == before["memory.climate_count"] + 1 and not capsys.readouterr().err
