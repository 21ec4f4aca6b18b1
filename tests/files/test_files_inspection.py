"""`torchdarn inspect`."""

import shutil
import subprocess
import sys

import pytest
import xarray as xr

from torchdarn.config import composing
from torchdarn.config.pasting import hydra_value, shell_word
from torchdarn.errors import InputError
from torchdarn.files.inspection import inspect


@pytest.fixture
def shown(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def shown(text, *options):
        (tmp_path / "obs.csv").write_text(text, encoding="utf-8")
        inspect(["obs.csv", *options])
        return capsys.readouterr().out

    return shown


def test_times_sensors_gaps_and_notes(shown):
    text = "date,a,b,x\n,m,m,m\n2020-01-01,1,2,5\n2020-01-02,,4,6\n2020-01-05,3,6,7\n"
    out = shown(text, "step_length=12h", "observation.sensors=[b,a]", "coordinates=[x]")
    for part in ("3 in 'date', from 2020-01-01 to 2020-01-05", "0, 2, 8", "0 'b': 2 to 6, 0 missing", "1 'a': 1 to 3"):
        assert part in out
    for part in ("1 of 6 values", "the most after 2020-01-02", "Skipped line 2", "5 to 7", "sensors=['b', 'a']"):
        assert part in out
    assert "needs" not in out and "observation.step_length=12h 'observation.sensors=[b,a]'" in out


@pytest.mark.parametrize(
    ("text", "keywords"),
    [
        ("step,a\n3,1\n", ""),
        ("date,a\n2020-01-01 00:00,1\n2020-01-01 01:00,1\n2020-01-01 02:30,1\n", ", step_length='30min'"),
        ("date,a\n2020-01-31,1\n2020-04-30,1\n", ", step_length='3month'"),
        ("date,a\n2020-01-31,1\n2020-02-01,1\n", ", step_length='1d'"),
        ("year,a\n2020.042,1\n2020.125,1\n", ", step_length='1month'"),
        ("year,a\n2020.0014,1\n2020.0041,1\n", ", step_length='1d'"),
        ("time,a\n0.1,1\n0.3,1\n0.6,1\n", ", step_length='0.1'"),
        ("time,a\n1700000000,1\n1700000060,1\n", ", step_length='60', start='1700000000'"),
        ("date,a\n01/02/2020,1\n", ", step_length='1d', date_order='dmy'"),
        ("step,a,b\n1,Ice,x\n2,Eqp,y\n3,1,z\n", ", missing=['Ice', 'Eqp'], sensors=['a']"),
        ("step,a\n1,-999\n2,1\n", ", missing=['-999']"),
        ("step,site,u,v\n1,a,1,2\n", ", variable='u'"),
        ("step,time,a,unc\n1,5,1,2\n", ", time_column='step', error_kind='std'"),
        ("step;a\n1;1.234\n", ", decimal='point'"),
    ],
)
def test_needed_options_are_suggested(shown, text, keywords):
    out = shown(text)
    assert out.endswith(f"td.read_observations('obs.csv', operator, noise{keywords})\n")
    assert out.count("\nneeds ") == keywords.count("=")


def test_what_is_known_is_shown_above_an_error(shown, capsys):
    with pytest.raises(InputError, match=r"obs\.csv: .*repeats"):
        shown("date,a,a_std\n2020-01-01,1,1\n2020-01-02,1,\n2020-01-02,2,1\n")
    assert all(map(capsys.readouterr().out.__contains__, ["to 2020-01-02", "1: 'a'", "assumed to be 1d"]))
    with pytest.raises(InputError, match="columns"):
        shown("\x1b[2J\n1,2\n")
    assert "line 1   \\x1b[2J\nline 2   1,2" in capsys.readouterr().out
    with pytest.raises(InputError, match=r"'step=1' is not OPTION=VALUE.*step_length"):
        shown("step,a\n1,2\n", "step=1")


@pytest.mark.skipif(not shutil.which("bash"), reason="needs a shell")
def test_names_survive_the_shell_and_hydra():
    plain = ["a b", "1_00060", "null", "it's", "$(id)`id`!", "${now}", "x,]\\", "007", "1.50", "Zürich"]
    for names in (plain[:3], plain, [*plain, "\x1b[2J\n\u202e"]):
        word = shell_word(f"observation.sensors={hydra_value(names)}")
        passed = subprocess.run(["bash", "-c", f"printf %s {word}"], capture_output=True, check=True).stdout.decode()
        assert word.isprintable() and composing.plain(composing.compose([passed]))["observation"]["sensors"] == names


def test_the_command_reads_netcdf_without_torch(tmp_path):
    xr.Dataset({"y": (("step", "sensor"), [[1.0, 2.0]])}, {"step": [4]}).to_netcdf(tmp_path / "obs.nc")
    code = "import sys; from torchdarn.cli import main; main(); assert 'torch' not in sys.modules"
    done = subprocess.run([sys.executable, "-c", code, "inspect", tmp_path / "obs.nc"], capture_output=True, text=True)
    assert done.returncode == 0 and "1 '1': 2 to 2" in done.stdout, done.stderr
