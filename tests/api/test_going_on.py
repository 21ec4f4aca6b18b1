"""A record in pieces: from a Result, from its folder, and by extending the folder."""

import json
import pickle

import numpy as np
import pandas
import pytest
import torch
import xarray
from helpers import FILTERS, ONE_STATE, identity, python

import torchdarn as td
from torchdarn.run_folder import folder
from torchdarn.store import storage

RNG = np.random.default_rng(0)
MEMBERS = np.c_[RNG.normal(size=(6, 4)), RNG.normal(0.8, 0.05, 6)]
DAYS = pandas.date_range("2024-02-25", periods=14)
READINGS = pandas.DataFrame(RNG.normal(size=(14, 2)), DAYS).iloc[[0, 1, 2, 4, 5, 6, 9, 10, 13]]
READINGS.iloc[4, 0] = np.nan
FORCING = pandas.DataFrame(RNG.normal(size=(14, 1)), DAYS)
CUTS = slice(0, 1), slice(1, 6), slice(6, None)

pytestmark = pytest.mark.usefixtures("no_pictures")


def model(x, t, inputs, parameters):
    return parameters * x.roll(1, -1) + 0.1 * (x + t).sin() + inputs


def assimilate(start, rows=slice(None), filter=None, noise=0.1, **options):
    observations = td.Observations(READINGS.iloc[rows], operator=td.Pointwise(stride=2), noise=0.5, step_length="1d")
    options = {"inputs": FORCING, "parameters": ["rate"], "parameter_noise": 1e-3 * bool(noise), "seed": 3} | options
    return td.assimilate(model, start, observations, filter or td.GuardedMAP(), noise, **options)


def same(one, other):
    torch.testing.assert_close(one, other, rtol=0, atol=0, equal_nan=True)


@pytest.mark.parametrize("name", FILTERS)
def test_three_pieces_are_one_run_bit_for_bit(name):
    options = {"filter": FILTERS[name](), "noise": 0.1 * (name != "ienks"), "keep": "steps"}
    options["smooth"] = 0 if name in (*ONE_STATE, "particle", "none") else 2
    whole, pieces = assimilate(MEMBERS, **options), []
    for rows in CUTS:
        pieces.append(assimilate(pieces[-1] if pieces else MEMBERS, rows, **options))
    for field in ("mean", "spread", "predicted_mean", "step_mean"):
        same(torch.cat([getattr(piece, field) for piece in pieces], 1), getattr(whole, field))
    same(pieces[-1].ensemble, whole.ensemble)
    if options["smooth"]:
        assert pieces[-1].revised.steps == [5, 6]
        same(torch.cat([pieces[-1].revised.mean, pieces[-1].smoothed], 1), whole.smoothed[:, 4:])


def test_a_result_can_be_gone_on_from_twice_and_after_pickling_and_needs_only_the_new_inputs():
    first, whole = assimilate(MEMBERS, slice(6), smooth=True), assimilate(MEMBERS, smooth=True)
    for start, inputs in (first, FORCING), (first, FORCING[6:]), (pickle.loads(pickle.dumps(first)), FORCING[6:13]):
        later = assimilate(start, CUTS[2], smooth=True, inputs=inputs)
        same(torch.cat([later.revised.mean, later.smoothed], 1), whole.smoothed)
    assert later.to_xarray().step.values.tolist() == [9, 10, 13]


def test_another_process_goes_on_from_the_folder(tmp_path):
    def seen(steps):
        return td.Observations(steps, np.sin(steps), identity, 1.0)

    td.assimilate(identity, MEMBERS[:, :1], seen([1, 2]), td.EnKF(), 0.1, logdir=tmp_path / "run", backend="torch")
    whole = td.assimilate(identity, MEMBERS[:, :1], seen([1, 2, 4]), td.EnKF(), 0.1, backend="torch")
    program = """import numpy as np, torchdarn as td
seen = td.Observations([4], np.sin([4]), lambda x: x, 1.0)
print(td.assimilate(lambda x: x, "run", seen, td.EnKF(), 0.1, backend="torch").ensemble.flatten().tolist())"""
    assert json.loads(python(program, cwd=tmp_path).stdout) == whole.ensemble.flatten().tolist()


def test_what_cannot_go_on_is_refused_with_the_way_out(tmp_path):
    first = assimilate(MEMBERS, slice(6))
    for start, options, words in [
        (first, {"rows": slice(5, None)}, "To use a late reading"),
        (first, {"rows": CUTS[2], "filter": td.ETKF()}, "pass result.ensemble"),
        (first, {"rows": CUTS[2], "filter": td.GuardedMAP(beta=[2, 3])}, "has 1 experiments"),
        (tmp_path, {}, "no finished logdir"),
    ]:
        with pytest.raises(td.InputError, match=words):
            assimilate(start, **options)


def test_a_record_that_has_grown_extends_its_folder(tmp_path, monkeypatch):
    whole = assimilate(MEMBERS, smooth=2, logdir=tmp_path / "whole")
    assimilate(MEMBERS, slice(3), smooth=2, inputs=FORCING[:2], logdir=tmp_path / "run")
    analysed, analyse = [], td.GuardedMAP._analyse
    monkeypatch.setattr(td.GuardedMAP, "_analyse", lambda self, one: analysed.append(one.step) or analyse(self, one))
    for rows in slice(6), slice(None), slice(None):
        extended = assimilate(MEMBERS, rows, smooth=2, logdir=tmp_path / "run")
    assert analysed == [4, 5, 6, 9, 10, 13]
    same([extended.mean, extended.smoothed], [whole.mean, whole.smoothed])
    for name in ("analysis.csv", "scores.csv"):
        assert (tmp_path / "run" / name).read_text() == (tmp_path / "whole" / name).read_text()
    with pytest.raises(td.InputError, match="only after the last one"):
        assimilate(MEMBERS, slice(8), smooth=2, logdir=tmp_path / "run")
    with pytest.raises(td.InputError, match="inputs"):
        assimilate(MEMBERS, smooth=2, inputs=FORCING + 1e-9, logdir=tmp_path / "run")


def test_a_kill_at_any_write_of_an_extension_loses_nothing(tmp_path, monkeypatch):
    options = {"filter": td.ETKF(), "smooth": 2}
    whole, atomic, left = assimilate(MEMBERS, **options, logdir=tmp_path / "whole"), storage.atomic, [99]

    def dying(path):
        left[0] -= 1
        if left[0] < 0:
            raise KeyboardInterrupt
        return atomic(path)

    monkeypatch.setattr(storage, "atomic", dying)
    for writes in range(20):
        left[0], path = 99, tmp_path / f"run{writes}"
        assimilate(MEMBERS, slice(6), **options, logdir=path)
        left[0] = writes
        try:
            assimilate(MEMBERS, **options, logdir=path)
            break
        except KeyboardInterrupt:
            assert len(pandas.read_csv(path / "analysis.csv")) in (6, 9) and (path / "summary.json").exists()
        left[0] = 99
        same(assimilate(MEMBERS, **options, logdir=path).smoothed, whole.smoothed)
    assert 6 < writes < 19


def test_the_command_line_extends_a_run_whose_file_has_grown(run):
    command = "filter=enkf model=lorenz63 observation=linear observation.file=obs.csv observation.step_length=1d "
    command += "initial.mean=[1,1,20] initial.variance=1 model.noise=0.1 +grid.ensemble_size=[4,5] backend=torch"
    for count in 4, 9:
        READINGS[:count].rename_axis("date").add_prefix("s").to_csv("obs.csv")
        extended = run(command, "growing")
    whole = run(command)
    assert extended["experiments"] == whole["experiments"]
    assert xarray.load_dataset(extended["folder"] / "analysis.nc").equals(
        xarray.load_dataset(whole["folder"] / "analysis.nc")
    )
    (READINGS + 1).rename_axis("date").add_prefix("s").to_csv("obs.csv")
    with pytest.raises(td.InputError, match="only after the last one"):
        run(command, "growing")


def test_a_finished_folder_that_cannot_be_written_is_read(tmp_path, monkeypatch):
    first = assimilate(MEMBERS, logdir=tmp_path)
    (tmp_path / ".lock").unlink(missing_ok=True)
    (tmp_path / ".lock").mkdir()  # which even root cannot open
    monkeypatch.setattr(storage, "atomic", None)
    assert not folder._can_lock(tmp_path)
    same(assimilate(MEMBERS, logdir=tmp_path).mean, first.mean)
