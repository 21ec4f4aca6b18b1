"""What release 206259e stored opens whole in every later one. The files in `stored/206259e/` are never regenerated.

`user_206259e.py` there has the commands and calls that wrote them, and `uninterrupted/` what those gave without a stop.
The unfinished runs got a Ctrl-C at step 6. Pictures were left out, and so were the events of finished Python runs.
"""

import importlib
import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray
from safetensors.numpy import load_file

import torchdarn as td

STORED = Path(__file__).resolve().with_name("stored") / "206259e"
STOP = 6
CHECKPOINT = "checkpoints/batch_000/checkpoint.safetensors"

pytestmark = pytest.mark.filterwarnings("ignore:In .* the innovations", "ignore:In experiment .* failed for member")


@pytest.fixture
def user(tmp_path, monkeypatch):
    """The user's module, in a folder that has their input files."""
    for path in STORED.glob("*.csv"):
        shutil.copy(path, tmp_path)
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(STORED)
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda _, path, **__: leave_empty(path))  # it is slow
    return importlib.import_module("user_206259e")


@pytest.fixture
def kept_checkpoints(monkeypatch):
    """A run that ends would delete them."""
    monkeypatch.setattr(shutil, "rmtree", lambda *_, **__: None)


def leave_empty(path):
    if isinstance(path, str | Path):
        Path(path).touch()


def copied(name):
    return Path(shutil.copytree(STORED / name, "out"))


def uninterrupted(name):
    return json.loads((STORED / "uninterrupted" / f"{name}.json").read_text())


def assert_same(found, expected):
    for name, values in expected.items():
        # Null stands for NaN. A later release may record more.
        np.testing.assert_allclose(
            np.asarray(found[name], float), np.array(values, float), rtol=1e-6, atol=1e-12, err_msg=name
        )


def assert_same_run(scores, name):
    for part, expected in uninterrupted(f"command_{name}").items():
        assert_same(scores if part == "scores" else xarray.load_dataset(Path("out", part)), expected)


def assert_same_result(result, name):
    assert_same(result.to_xarray(), uninterrupted(f"python_{name}")["result"])


def assert_resumed(capsys):
    printed = capsys.readouterr().err
    assert f"resuming at step {STOP}\n" in printed and "earlier release" not in printed
    return printed


def assert_recalled(capsys, name):
    assert "finished already" in capsys.readouterr().err
    for path in (STORED / name).rglob("*"):
        assert path.is_dir() or path.read_bytes() == ("out" / path.relative_to(STORED / name)).read_bytes(), path


def assert_memory_goes_on(stored, saved):
    before, after = load_file(stored), load_file(saved)
    memory = {name for name in before if name.startswith("memory.")}
    assert memory and memory <= after.keys()
    assert not np.array_equal(before["ensemble"], after["ensemble"])  # so it is a later save


@pytest.mark.parametrize("name", ["grid", "file"])
def test_a_finished_command_is_recalled(name, user, capsys):
    copied(f"command/{name}_finished")
    assert_same_run(td.run(user.COMMANDS[name], "hydra.run.dir=out"), name)
    assert_recalled(capsys, f"command/{name}_finished")


def test_finished_folders_are_reported(tmp_path):
    for path in STORED.glob("*/*_finished"):
        shutil.copytree(path, tmp_path / path.name)
    done = subprocess.run([sys.executable, "-m", "torchdarn", "report", tmp_path], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert len((tmp_path / "report.csv").read_text().splitlines()) == 1 + 5  # the grid has two cells


def test_a_command_on_a_file_resumes(user, capsys):
    copied("command/file_unfinished")
    assert_same_run(td.run(user.COMMANDS["file"], "hydra.run.dir=out"), "file")
    assert_resumed(capsys)


def test_a_second_batch_resumes_with_its_smoother_and_replaced_members(user, capsys):
    copied("command/smoother_unfinished")
    scores = td.run(user.COMMANDS["smoother"], "hydra.run.dir=out")
    assert "batch 1/2 is finished already" in assert_resumed(capsys)
    assert_same_run(scores, "smoother")
    assert (scores.replaced_members > 0).all() and all("step 2" in text for text in scores.failure.values.flat)


def test_a_command_with_guarded_map_resumes(user, kept_checkpoints, capsys):
    folder = copied("command/guarded_map_unfinished")
    scores = td.run(user.COMMANDS["guarded_map"], "hydra.run.dir=out", "checkpoint_seconds=0")
    assert_resumed(capsys)
    assert_memory_goes_on(STORED / "command/guarded_map_unfinished" / CHECKPOINT, folder / CHECKPOINT)
    series = xarray.load_dataset(folder / "series.nc")
    assert (scores.status == "ok").all() and series.rmse.shape == (2, 12) and series.rmse.notnull().all()
    # Its numbers may improve, so only the stored ones are compared.
    for name, values in uninterrupted("command_guarded_map")["series.nc"].items():
        if not name.endswith("_at_12"):
            found = series[name]
            before = {axis: slice(STOP) for axis in found.dims if axis.endswith("step")}
            assert_same({name: found.isel(before)}, {name: xarray.DataArray(values, dims=found.dims).isel(before)})


@pytest.mark.parametrize("name", ["guarded_map", "own"])
def test_a_finished_logdir_is_recalled(name, user, capsys):
    result = user.call(name, copied(f"python/{name}_finished"))
    assert_recalled(capsys, f"python/{name}_finished")
    assert_same_result(result, name)
    np.testing.assert_allclose(result.forecast(2).mean, uninterrupted(f"python_{name}")["forecast"], rtol=1e-6)


@pytest.mark.parametrize("name", ["letkf", "own"])
def test_a_logdir_resumes(name, user, capsys):
    assert_same_result(user.call(name, copied(f"python/{name}_unfinished")), name)
    assert_resumed(capsys)


def test_a_logdir_with_guarded_map_resumes(user, capsys):
    folder = copied("python/guarded_map_unfinished")
    result = user.call("guarded_map", folder)
    assert_resumed(capsys)
    assert_memory_goes_on(STORED / "python/guarded_map_unfinished" / CHECKPOINT, folder / "result.safetensors")
    assert result.status == ["ok"] and result.mean.isfinite().all()
    data, times = result.to_xarray(), STOP // 2
    expected = uninterrupted("python_guarded_map")["result"]
    before = {name: np.array(values)[:, :times] for name, values in expected.items() if "time" in data[name].dims}
    assert_same(data.isel(time=slice(times)), before)


@pytest.mark.parametrize("name", uninterrupted("analysers"))
def test_a_saved_analyser_goes_on(name, user, capsys):
    stored, expected = STORED / "analysers" / f"{name}.safetensors", uninterrupted("analysers")[name]
    analyser = user.analyser(name)
    analyser.load(stored)
    found = user.cycled(analyser, expected["saved"], [4, 5])
    analyser.save("later.safetensors")
    assert analyser.status == ["ok"] and "earlier release" not in capsys.readouterr().err
    assert_memory_goes_on(stored, "later.safetensors")
    if name != "guarded_map":
        assert_same(found, expected["later"])
        return
    # A filter that had started afresh would have counted fewer states.
    before, after = (load_file(path)["memory.climate_count"] for path in (stored, "later.safetensors"))
    assert after > before and found["members"].isfinite().all()
