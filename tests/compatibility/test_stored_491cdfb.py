"""What release 491cdfb stored opens whole in every later one. The files in `stored/491cdfb/` are never regenerated.

`user_491cdfb.py` there has the commands and calls that wrote them, and `uninterrupted/` what those gave without a stop.
The commands read `inputs/`, and `longer/` has those files after they have grown. The unfinished runs got a Ctrl-C at
step 6, the unfinished fits after round 1, and `dated_extending` at step 7, while its record was being extended.
Pictures were left out, and so were the events that hold one. Large NetCDF files are kept under gzip.

A later release may run a folder again to compare it, or warn that it cannot check the user's functions. So these tests
look at numbers and files, and never at messages.
"""

import gzip
import importlib
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray
from safetensors.numpy import load_file

import torchdarn as td

STORED = Path(__file__).resolve().with_name("stored") / "491cdfb"
OUT = Path("out")
TIMES_BEFORE_STOP = 3
CALLS = ["functions", "network", "compiled", "dated", "irregular", "field", "dataset"]

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "error:Numba cannot be used")


@pytest.fixture
def user(tmp_path, monkeypatch):
    """The user's module, in a folder that has their input files."""
    shutil.copytree(STORED / "inputs", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(STORED)
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda _, path, **__: leave_empty(path))  # it is slow
    return importlib.import_module("user_491cdfb")


def leave_empty(path):
    if isinstance(path, str | Path):
        Path(path).touch()


def unpack(name):
    """Put this stored folder at `OUT`. Returns the bytes of each of its files."""
    shutil.copytree(STORED / name, OUT)
    for path in list(OUT.rglob("*.gz")):
        path.with_suffix("").write_bytes(gzip.decompress(path.read_bytes()))
        path.unlink()
    return {path: path.read_bytes() for path in OUT.rglob("*") if path.is_file()}


def uninterrupted(name):
    return json.loads((STORED / "uninterrupted" / f"{name}.json").read_text())


def run_command(user, name):
    return td.run(user.COMMANDS[name], f"hydra.run.dir={OUT}")


def assert_same(found, expected):
    """Of numbers, names and dates. Null stands for NaN. A later release may record more."""
    for name, values in expected.items():
        array = np.asarray(found[name])
        if array.dtype.kind == "M":
            np.testing.assert_array_equal(array, np.array(values, "datetime64[s]"), err_msg=name)
        elif array.dtype.kind in "OU":
            assert array.astype(str).tolist() == values, name
        else:
            assert array.shape == np.shape(values), name
            np.testing.assert_allclose(array, np.array(values, float), rtol=1e-6, atol=1e-12, err_msg=name)


def assert_same_estimates(data, expected, times):
    """The means and spreads of `data` are those that were expected at this slice of the times."""
    names = [name for name in expected if name.endswith(("mean", "spread")) and not name.startswith(("step", "smooth"))]
    assert len(names) >= 2
    assert_same(data, {name: np.array(expected[name], float)[:, times] for name in names})
    assert_same(data, {"time": expected["time"][times]})


def assert_same_run(scores, name):
    for part, expected in uninterrupted(f"command_{name}").items():
        assert_same(scores if part == "scores" else xarray.load_dataset(OUT / part), expected)


def assert_results_untouched(stored):
    for path, content in stored.items():
        if path.name != "run.json" and path.parent.name != "fit":
            assert path.read_bytes() == content, path


def assert_not_started_afresh(stored):
    """Events hold the time of their writing, so only a run that went on from its checkpoint still has these."""
    events = [path for path in stored if path.name.startswith("events")]
    assert events
    for path in events:
        assert path.read_bytes().startswith(stored[path]), path


def assert_memory_goes_on(stored, saved):
    before = load_file(stored)
    after = load_file(saved)
    assert {name for name in before if name.startswith("memory.")} <= after.keys()
    assert not np.array_equal(before["ensemble"], after["ensemble"])  # so it is a later save


def assert_at_the_same_peak(estimates, expected):
    """A later search may take another way there. So each value is held to a tenth of its interval."""
    assert [entry["name"] for entry in estimates] == [entry["name"] for entry in expected]
    for found, entry in zip(estimates, expected, strict=True):
        assert found["value"] == pytest.approx(entry["value"], abs=0.1 * (entry["high"] - entry["low"]))


def stored_fit(name):
    return json.loads((STORED / name / "fit/fit.json").read_text())


@pytest.mark.parametrize("name", [*CALLS, "guarded_map"])
def test_a_finished_logdir_is_recalled(name, user):
    stored = unpack(f"python/{name}_finished")
    result = getattr(user, name)(user.FIRST, None, logdir=OUT)
    expected = uninterrupted(f"python_{name}")
    assert_same(result.to_xarray(), expected["first"])
    np.testing.assert_allclose(result.ensemble, expected["ensemble"], rtol=1e-6)
    if "scores" in expected:
        assert_same(result.scores(), expected["scores"])
    assert_results_untouched(stored)


@pytest.mark.parametrize("name", ["functions", "network", "compiled", "field"])
def test_a_logdir_resumes(name, user):
    stored = unpack(f"python/{name}_unfinished")
    result = getattr(user, name)(user.FIRST, None, logdir=OUT)
    assert_same(result.to_xarray(), uninterrupted(f"python_{name}")["first"])
    assert_not_started_afresh(stored)


def test_a_logdir_with_guarded_map_resumes(user):
    stored = unpack("python/guarded_map_unfinished")
    result = user.guarded_map(user.FIRST, None, logdir=OUT)
    assert result.status == ["ok"] and result.mean.shape == (1, 6, 4) and result.mean.isfinite().all()
    assert_not_started_afresh(stored)
    checkpoint = STORED / "python/guarded_map_unfinished/checkpoints/batch_000/checkpoint.safetensors"
    assert_memory_goes_on(checkpoint, OUT / "result.safetensors")
    # Its numbers may improve, so only the stored ones are compared.
    before = slice(TIMES_BEFORE_STOP)
    assert_same_estimates(result.to_xarray().isel(time=before), uninterrupted("python_guarded_map")["first"], before)


@pytest.mark.parametrize("folder", ["dated_finished", "dated_extending", "irregular_finished", "functions_finished"])
def test_a_logdir_is_extended(folder, user):
    name = folder.partition("_")[0]
    unpack(f"python/{folder}")
    result = getattr(user, name)(user.WHOLE, None, logdir=OUT)
    assert_same(result.to_xarray(), uninterrupted(f"python_{name}")["whole"])
    written = xarray.load_dataset(OUT / "analysis.nc")
    np.testing.assert_allclose(written["mean"], result.mean, rtol=1e-6)


@pytest.mark.parametrize("name", CALLS)
def test_a_run_goes_on_from_a_logdir(name, user):
    stored = unpack(f"python/{name}_finished")
    result = getattr(user, name)(user.LATER, OUT)
    assert_same_estimates(result.to_xarray(), uninterrupted(f"python_{name}")["whole"], user.LATER)
    assert_results_untouched(stored)


def test_guarded_map_goes_on_from_a_logdir(user):
    unpack("python/guarded_map_finished")
    result = user.guarded_map(user.LATER, OUT, logdir="later")
    assert result.status == ["ok"] and result.mean.shape == (1, 3, 4) and result.mean.isfinite().all()
    # A filter that had started afresh would have counted fewer states.
    before = load_file(OUT / "result.safetensors")
    after = load_file("later/result.safetensors")
    assert after["memory.climate_count"] > before["memory.climate_count"]


def test_a_finished_fit_is_recalled(user):
    stored = unpack("python/fit_finished")
    fitted = user.fit(OUT)
    expected = uninterrupted("python_fit")
    assert_same(fitted.estimates.reset_index(), expected["estimates"])
    assert fitted.log_likelihood == pytest.approx(expected["log_likelihood"], rel=1e-6)
    assert fitted.converged and fitted.rounds == expected["rounds"]
    assert_same(fitted.result.to_xarray(), expected["result"])
    assert_results_untouched(stored)


def test_a_fit_resumes(user):
    unpack("python/fit_unfinished")
    fitted = user.fit(OUT)
    assert fitted.converged and fitted.result.status == ["ok"]
    estimates = fitted.estimates.reset_index().to_dict("records")
    assert_at_the_same_peak(estimates, stored_fit("python/fit_finished")["estimates"])
    assert fitted.log_likelihood == pytest.approx(uninterrupted("python_fit")["log_likelihood"], abs=0.1)


@pytest.mark.parametrize("name", ["twin", "dated", "field", "fit"])
def test_a_finished_command_is_recalled(name, user):
    stored = unpack(f"command/{name}_finished")
    assert_same_run(run_command(user, name), name)
    assert_results_untouched(stored)


def test_a_command_resumes(user):
    stored = unpack("command/twin_unfinished")
    assert_same_run(run_command(user, "twin"), "twin")
    assert_not_started_afresh(stored)


def test_a_command_resumes_its_fit(user):
    unpack("command/fit_unfinished")
    scores = run_command(user, "fit")
    expected = stored_fit("command/fit_finished")["estimates"]
    estimates = [{"name": entry["name"], "value": scores[f"fitted_{entry['name']}"].item()} for entry in expected]
    assert_at_the_same_peak(estimates, expected)
    assert (scores.status == "ok").all()


@pytest.mark.parametrize("name", ["dated", "fit"])
def test_a_command_is_extended_when_its_files_have_grown(name, user):
    unpack(f"command/{name}_finished")
    shutil.copytree(STORED / "longer", ".", dirs_exist_ok=True)
    assert_same_run(run_command(user, name), f"{name}_longer")


@pytest.mark.parametrize("name", uninterrupted("analysers"))
def test_a_saved_analyser_goes_on(name, user):
    stored = STORED / "analysers" / f"{name}.safetensors"
    expected = uninterrupted("analysers")[name]
    analyser = user.analyser(name)
    analyser.load(stored)
    found = user.cycled(analyser, expected["saved"], [4, 5])
    analyser.save("later.safetensors")
    assert analyser.status == ["ok"]
    assert_memory_goes_on(stored, "later.safetensors")
    if name != "guarded_map":
        assert_same(found, expected["later"])
        return
    assert np.isfinite(found["members"]).all()
    assert load_file("later.safetensors")["memory.climate_count"] > load_file(stored)["memory.climate_count"]
