"""Windows, macOS and a cluster's shared disks, by simulation."""

import ast
import errno
import io
import json
import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import identity

import torchdarn as td
from torchdarn import cli
from torchdarn.api.run import _words
from torchdarn.config import composing
from torchdarn.config.pasting import command_line
from torchdarn.errors import InputError
from torchdarn.kernels.jit.caching import _CheckedFiles
from torchdarn.reporting import console
from torchdarn.run_folder import folder
from torchdarn.store.spool import Spool
from torchdarn.twin import climatology_cache


def redirect(monkeypatch, encoding, errors="surrogateescape"):
    """Send standard output to a file, as Windows does. Returns a function that gives its bytes."""
    stream = io.TextIOWrapper(io.BytesIO(), encoding, errors, write_through=True)
    monkeypatch.setattr(sys, "stdout", stream)
    monkeypatch.setattr(sys, "stderr", sys.stderr)  # the command wraps it
    return stream.buffer.getvalue


def assimilate(logdir, parameters=()):
    readings = td.Observations([1, 2], [0.8, 1.1], lambda x: x[..., :1], noise=1.0)
    members = np.random.default_rng(0).normal(size=(5, 1 + len(parameters))) + 10 * np.arange(1 + len(parameters))
    model = (lambda x, parameters: x) if parameters else identity
    return td.assimilate(model, members, readings, td.ETKF(), parameters=parameters, backend="torch", logdir=logdir)


@pytest.mark.parametrize("encoding", ["cp1252", "cp437", "cp932", "cp1251", "ascii"])
@pytest.mark.parametrize("errors", ["surrogateescape", "strict"])
def test_the_command_can_print_anything(monkeypatch, encoding, errors):
    written = redirect(monkeypatch, encoding, errors)
    console.prepare()
    print("χ²/p ≤ 1 in 😀\udce9.")
    assert re.fullmatch(rb".+/p .+ 1 in \\U0001f600(\xe9|\\udce9)\.\s+", written())


def test_the_call_that_inspect_prints_to_a_file_can_be_copied(monkeypatch, tmp_path):
    (tmp_path / "Δ.csv").write_text("step,Δt,b\n0,1,2\n", encoding="utf-8")
    written = redirect(monkeypatch, "cp1252")
    monkeypatch.setattr(sys, "argv", ["torchdarn", "inspect", str(tmp_path / "Δ.csv"), "sensors=['Δt']"])
    cli.main()
    call = written().decode("cp1252").splitlines()[-1].strip()
    assert eval(call, {"td": td, "operator": identity, "noise": 1.0}).sensors == ["Δt"]


@pytest.mark.filterwarnings("ignore:the fit did not converge")
def test_a_fit_prints_a_greek_name_to_a_file(monkeypatch):
    rng = np.random.default_rng(0)
    readings = td.Observations(range(1, 9), rng.normal(size=(8, 2)), identity, noise=[1.0, 2.0], sensors=["δ", "b"])
    written = redirect(monkeypatch, "cp1252")
    td.fit(identity, rng.normal(size=(5, 2)), readings, td.ETKF(), unknown="noise", max_rounds=0, backend="torch")
    assert b"delta" in written()


def test_no_text_file_is_opened_in_the_systems_encoding():
    opens_text = r"open\(.*|.*\.(open\('[rwax]\+?'.*|read_text\(\)|write_text\(.*)|.*text=True.*"
    lacking = []
    for path in Path(td.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if not isinstance(node, ast.Call):
                continue
            call = ast.unparse(node)
            if re.fullmatch(opens_text, call) and not re.search(r"utf-8|'[rwax]\+?b", call):
                lacking.append(f"{path.name}: {call}")
    assert lacking == []


@pytest.mark.parametrize(
    "path",
    [r"C:\data\obs.csv", r"..\new\table.csv", r"\\server\data\obs.csv", r"D:\Größe (x86)\obs.csv", r"C:\A~1\7.csv"],
)
def test_a_windows_path_keeps_its_backslashes(path):
    lines = [(f"observation.file={path}", "steps=8"), (f'observation.file="{path}" steps=8',)]
    if " " not in path:
        lines.append((f"steps=8 observation.file={path}",))
    for line in lines:
        config = composing.compose(_words(line))
        assert config.observation.file == path
        assert config.steps == 8


def test_a_line_without_such_a_path_is_split_as_by_a_shell():
    assert _words((r"a=my\ file b=\[1,2\] c='x y'",)) == ["a=my file", "b=[1,2]", "c=x y"]
    assert _words(("a=runs\\one\\ b=2",)) == ["a=runs\\one\\", "b=2"]
    with pytest.raises(InputError, match="a string of its own"):
        _words((r"a=C:\O'Neil b=2",))


def test_a_command_for_windows_has_double_quotes(monkeypatch):
    monkeypatch.setattr(sys, "platform", "win32")
    assert command_line([r"C:\bin\torchdarn", "a=x y", "b='R&D'"]) == 'C:\\bin\\torchdarn "a=x y" "b=\'R&D\'"'


def test_arrays_never_share_a_file(tmp_path):
    names = ["series.K", "series.k", "series.σ", "series.ς", "series.a:b", "series.a/b", "series.[k]", "series.%4b"]
    for row in range(2):
        for number, name in enumerate(names):
            Spool(tmp_path).write(name, row, np.array([number + row / 2]))
    files = [path.name.upper() for path in tmp_path.iterdir()]
    assert len(set(files)) == len(names)
    assert not re.search(r'[<>:"/\\|?*]', "".join(files))
    assert Spool(tmp_path).names("series") == sorted(name.removeprefix("series.") for name in names)
    for number, name in enumerate(names):
        assert Spool(tmp_path).read(name).tolist() == [number, number + 0.5]


def test_the_files_of_an_earlier_release_are_added_to(tmp_path):
    (tmp_path / "series.K@").write_bytes(np.array([1.0]).tobytes())
    (tmp_path / "series.k@").write_bytes(np.array([2.0]).tobytes())
    Spool(tmp_path).write("series.k", 1, np.array([3.0]))
    assert Spool(tmp_path).read("series.k").tolist() == [2, 3]
    assert len(list(tmp_path.iterdir())) == 2


@pytest.fixture(params=[errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP], ids=errno.errorcode.get)
def no_flock(request, monkeypatch):
    def flock(*_):
        raise OSError(request.param, os.strerror(request.param))

    monkeypatch.setattr("fcntl.flock", flock)


@pytest.mark.parametrize("no_flock", [errno.ENOSYS], indirect=True)
def test_a_run_with_names_that_differ_in_case_is_recalled_without_flock(no_flock, tmp_path):
    first = assimilate(tmp_path, ["K", "k"])
    assert torch.equal(assimilate(tmp_path, ["K", "k"]).mean, first.mean)
    files = [str(path).casefold() for path in tmp_path.rglob("*")]
    assert len(set(files)) == len(files)
    entry = json.loads((tmp_path / "summary.json").read_text())["experiments"][0]
    assert [round(entry[f"parameter_{name}_mean"], -1) for name in "Kk"] == [10, 20]


def test_a_folder_is_held_without_flock(no_flock, tmp_path):
    with folder.lock(tmp_path / "run"):
        for _ in range(2):  # a refusal does not release it
            with pytest.raises(InputError, match="in use"), folder.lock(tmp_path / "run"):
                pass
    with folder.lock(tmp_path / "run"):
        pass
    assert list(tmp_path.iterdir()) == []


def test_a_killed_process_does_not_hold_a_folder_for_good(no_flock, tmp_path):
    with subprocess.Popen([sys.executable, "-S", "-c", ""]) as ended:
        pass
    claim = tmp_path / ".in-use"
    claim.write_text(json.dumps({"host": "another node", "process": ended.pid}))
    with pytest.raises(InputError, match=r"\.in-use has ended, delete that file"), folder.lock(tmp_path):
        pass
    claim.write_text(json.dumps({"host": socket.gethostname(), "process": ended.pid}))
    with folder.lock(tmp_path):
        assert json.loads(claim.read_text())["process"] == os.getpid()


def test_the_climatology_is_cached_without_flock(no_flock, tmp_path, monkeypatch):
    monkeypatch.setenv("TORCHDARN_CACHE", str(tmp_path))
    climatology_cache.load_or_compute({"name": "model"}, lambda: {"mean": torch.ones(1)})
    assert climatology_cache.load_or_compute({"name": "model"}, dict)["mean"] == 1
    assert len(list(tmp_path.iterdir())) == 1


def test_two_nodes_that_save_at_once_never_load_each_others_code(tmp_path, monkeypatch):
    one = _CheckedFiles(tmp_path, "kernel", 0)
    other = _CheckedFiles(tmp_path, "kernel", 0)
    with monkeypatch.context() as patch:
        patch.setattr(other, "_load_index", dict)  # it read the index before the first node wrote it
        save_data = one._save_data

        def after_the_other(name, data):
            other.save("avx2", "code for avx2")
            save_data(name, data)

        patch.setattr(one, "_save_data", after_the_other)
        one.save("avx512", "code for avx512")
    assert other.load("avx2") is None
    other.save("avx2", "code for avx2")
    one.save("avx512", "code for avx512")
    assert [other.load("avx2"), one.load("avx512")] == ["code for avx2", "code for avx512"]
