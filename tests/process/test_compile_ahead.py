"""The processes that fill an empty cache of kernels beside the first run."""

import numba
import pytest
import torch

import torchdarn as td
from torchdarn.kernels import samples
from torchdarn.kernels.jit import compiling, threads
from torchdarn.process import compile_ahead


def test_a_second_process_fills_an_empty_cache_if_there_is_a_core_for_it(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setenv("OMP_NUM_THREADS", "2")

    def first_kernel_is_called(cores):
        monkeypatch.setattr(torch, "get_num_threads", lambda: cores)
        compiling._compile_others_ahead("torchdarn.kernels.models.lorenz96", str(tmp_path / "models_0"))
        return list(compile_ahead._helpers.values())

    with compile_ahead.ending_helpers:
        assert not first_kernel_is_called(1) and [helper.wait() for helper in first_kernel_is_called(2)] == [0]
    with compile_ahead.ending_helpers:
        compile_ahead.start_before_torch(2)
        assert not first_kernel_is_called(2)


def test_it_ends_with_the_call_and_never_starts_outside_one():
    compile_ahead.start("statistics")
    assert not compile_ahead._helpers
    with compile_ahead.ending_helpers:
        compile_ahead.start("statistics")
        (helper,) = compile_ahead._helpers.values()
        assert helper.poll() is None
    assert helper.poll() is not None


@pytest.mark.parametrize(("threads_allowed", "groups"), [("1", []), ("2", ["transform", "statistics"])])
def test_the_command_starts_that_process_early(tmp_path, monkeypatch, threads_allowed, groups):
    asked = []
    monkeypatch.setattr(compile_ahead, "start", lambda *own: asked.extend(own))
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setenv("OMP_NUM_THREADS", threads_allowed)
    compile_ahead.start_before_torch(2)
    assert asked == groups


def test_what_is_compiled_ahead_for_guarded_map_is_what_it_calls(monkeypatch, tmp_path):
    calls, asked, call = [], [], threads.Threaded.__call__
    with monkeypatch.context() as patch:
        patch.setattr(compile_ahead, "start", asked.append)
        patch.setattr(torch, "get_num_threads", lambda: 2)
        compiling._compile_others_ahead("torchdarn.kernels.guarded_map.nonlinearity", str(tmp_path / "guarded_map_0"))
    monkeypatch.setattr(
        threads.Threaded, "__call__", lambda *given: calls.append((given[0], numba.typeof(given[2:]))) or call(*given)
    )
    samples._compile_finishing()
    early, model = calls.copy(), td.Lorenz96()
    twin = td.simulate(model, operator=td.Pointwise("cubic", 2), noise=1.0, every=4, steps=4, members=20)
    td.assimilate(model, twin.ensemble, twin.observations, td.GuardedMAP())
    assert asked == ["finishing", "statistics"] and len(early) == 3 and set(early) <= set(calls[3:])
