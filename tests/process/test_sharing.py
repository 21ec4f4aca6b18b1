"""Living with other programs, threads and forked children, and with what a machine allows."""

import os
import shutil
import subprocess
import sys
import textwrap
import time
from pathlib import Path

import psutil
import pytest
import torch

import torchdarn as td
from torchdarn.numerics import memory_limit
from torchdarn.process import openmp

RUN = """
import numpy as np, torch, torchdarn as td
torch.set_num_threads(2)
def run(_=None):
    rng = np.random.default_rng(0)
    observations = td.Observations(range(1, 200), rng.normal(size=(199, 40)), lambda x: x, 1.0)
    return td.assimilate(lambda x: 0.9 * x, rng.normal(size=(64, 20, 40)), observations, td.ETKF()).mean.numpy().sum()
"""
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs fork and GNU OpenMP")


def python(program, cwd=None, **variables):
    environment = {name: value for name, value in os.environ.items() if "NUM_THREADS" not in name} | variables
    command = [sys.executable, "-W", "ignore:In ", "-c", program]
    done = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    return done


@on_linux
def test_a_forked_worker_can_run_after_its_parent():
    program = """
        import concurrent.futures, multiprocessing
        first = run()
        with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
            assert pool.submit(run).result() == first
    """
    python(RUN + textwrap.dedent(program))


def test_python_threads_can_run_at_once():
    program = """
        import concurrent.futures
        with concurrent.futures.ThreadPoolExecutor(2) as pool:
            assert set(pool.map(run, range(2))) == {run()}
    """
    python(RUN + textwrap.dedent(program), NUMBA_THREADING_LAYER="workqueue")


@on_linux
@pytest.mark.parametrize("users_own", [None, "OMP_WAIT_POLICY", "GOMP_SPINCOUNT"])
def test_a_spare_team_is_kept_while_others_use_the_cores(monkeypatch, users_own):
    def comes_true(condition):
        deadline = time.monotonic() + 20
        while not condition() and time.monotonic() < deadline:
            time.sleep(0.01)
        return condition()

    monkeypatch.setattr(openmp, "_wanted_until", 0.0)
    assert comes_true(lambda: openmp._watcher is None or not openmp._watcher.is_alive())
    cores, load, used = len(os.sched_getaffinity(0)), [0], [0.0]
    monkeypatch.setattr(openmp, "_used_by_others", lambda _: used.append(used[-1] + load[0]) or used[-1])
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    for name in openmp._USERS_SETTINGS:
        monkeypatch.setenv(name, "1") if name == users_own else monkeypatch.delenv(name, raising=False)
    td.Analyser(td.NoFilter(), lambda x: x, 1.0).analyse([[0.0], [1.0]], [0.0])
    assert (openmp._watcher is not None and openmp._watcher.is_alive()) == (users_own is None)
    if users_own is None:
        usual, load[0] = {thread.id for thread in psutil.Process().threads()}, cores
        assert comes_true(lambda: len({thread.id for thread in psutil.Process().threads()} - usual) == cores)
        load[0] = 0
        assert comes_true(lambda: {thread.id for thread in psutil.Process().threads()} <= usual)
        assert openmp._watcher.is_alive()


@pytest.fixture
def copied_package(tmp_path):
    shutil.copytree(Path(td.__file__).parent, tmp_path / "torchdarn", ignore=shutil.ignore_patterns("__pycache__"))
    return tmp_path


WORD = "from torchdarn.kernels import draws; print(draws.open_stream(1, 2))"


def test_a_cached_kernel_is_renewed_when_a_file_that_it_shares_changes(copied_package):
    before, shared = python(WORD, copied_package).stdout, copied_package / "torchdarn/numerics/draws.py"
    shared.write_text(shared.read_text("utf-8").replace("0xBF58", "0xBF59"), "utf-8")
    assert list(copied_package.rglob("*.nbc")) and python(WORD, copied_package).stdout != before


def test_kernels_run_where_nothing_can_be_cached(copied_package):
    blocked = copied_package / "torchdarn/kernels/__pycache__"
    blocked.touch()
    done = python(WORD, copied_package, XDG_CACHE_HOME=str(blocked), HOME=str(blocked))
    assert int(done.stdout) and done.stderr.count("UserWarning: no folder can be written") == 1


def test_a_climatology_that_cannot_be_cached_is_computed(run, tmp_path, monkeypatch, capsys):
    expected = run("steps=4 filter=etkf")["experiments"]
    (tmp_path / "file").touch()
    monkeypatch.setenv("TORCHDARN_CACHE", str(tmp_path / "file/cache"))
    assert run("steps=4 filter=etkf")["experiments"] == expected
    assert capsys.readouterr().err.count("cannot be cached") == 1


@pytest.mark.parametrize(
    ("line", "folder", "limit", "used", "none"),
    [
        ("0::", ".", "memory.max", "anon", "max"),
        ("4:cpu,memory:", "memory", "memory.limit_in_bytes", "total_rss", 2**63),
    ],
)
def test_a_memory_limit_on_a_group_above_ours_counts(tmp_path, monkeypatch, line, folder, limit, used, none):
    job = tmp_path / folder / "slurm/job_7"
    (job / "step_0/task_0").mkdir(parents=True)
    (job / "step_0/task_0" / limit).write_text(f"{none}\n")
    (job / limit).write_text("5000000\n")
    (job / "memory.stat").write_text(f"file 77\n{used} 1000000\n")
    (tmp_path / "membership").write_text(f"3:pids:/\n{line}/slurm/job_7/step_0/task_0\n")
    monkeypatch.setattr(memory_limit, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(memory_limit, "_CGROUPS", tmp_path)
    assert memory_limit.available_bytes(torch.device("cpu")) == 4_000_000
