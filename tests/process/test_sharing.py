"""Living with other programs, threads and forked children, and with what a machine allows."""

import itertools
import os
import sys
import textwrap
import threading
import time

import psutil
import pytest
import torch
from helpers import python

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


@on_linux
def test_a_forked_worker_can_use_torch_after_a_call_and_make_calls_after_torch():
    program = """
        import concurrent.futures, multiprocessing
        from torchdarn.process import openmp
        def on_threads():
            return torch.get_num_threads(), torch.ones(10**6).exp().sum().item() > 0
        def in_a_fork(work):
            with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
                try:
                    return pool.submit(work).result(timeout=200)
                finally:
                    [child.kill() for child in multiprocessing.active_children()]
        first = run()
        if hasattr(openmp._gnu_openmp(), "omp_pause_resource_all"):
            assert in_a_fork(on_threads) == (2, True)
        on_threads()
        assert in_a_fork(run) == first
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
    cores, used, counts = len(os.sched_getaffinity(0)), [0.0], []
    monkeypatch.setattr(openmp, "_load", openmp._Load())
    monkeypatch.setattr(openmp, "_WINDOW", 0.0)
    monkeypatch.setattr(openmp, "_used_by_others", lambda _: used[0])
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    for name in openmp._USERS_SETTINGS:
        monkeypatch.setenv(name, "1") if name == users_own else monkeypatch.delenv(name, raising=False)

    def model(x, step):
        used[0] += 1e6 * (step < 3 or step > 12)
        time.sleep(0.02)
        counts.append(sum(thread.name == "torchdarn-spare-team" for thread in threading.enumerate()))
        natives.append(psutil.Process().num_threads())
        return x

    natives, observations = [], td.Observations(range(1, 17), [0.0] * 16, lambda x: x, 1.0)
    td.assimilate(model, [[0.0], [1.0]], observations, td.NoFilter())
    assert [count for count, _ in itertools.groupby(counts)] == ([0] if users_own else [0, 1, 0, 1])
    assert users_own or max(natives) == natives[0] + cores + 1
    assert not any(thread.name == "torchdarn-spare-team" for thread in threading.enumerate())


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
