"""What a release stored must open in every later one. The files in `stored/` are never regenerated."""

import json
import shutil
from pathlib import Path

import pytest
import xarray

from torchdarn.reporting.command import report

STORED = Path(__file__).with_name("stored") / "format_1"
COMMAND = "filter=guarded_map model.size=6 ensemble_size=4 steps=12 repeats=2 log.tensorboard=false"


def test_a_format_1_checkpoint_resumes(run, tmp_path):
    shutil.copytree(STORED / "unfinished", tmp_path / "out")
    expected = json.loads((STORED / "finished/summary.json").read_text())["experiments"]
    resumed = run(COMMAND, "out")["experiments"]
    assert [entry["rmse"] for entry in resumed] == pytest.approx([entry["rmse"] for entry in expected])


def test_format_1_results_open(run, tmp_path, capsys):
    shutil.copytree(STORED / "finished", tmp_path / "out")
    first = run(COMMAND, "out")["experiments"][0]
    assert xarray.load_dataset(tmp_path / "out/series.nc").rmse[0].mean().item() == pytest.approx(first["rmse"])
    report([str(tmp_path / "out")])
    assert "0/2" in capsys.readouterr().out
