"""How kernels are compiled, and shared among threads."""

import numba
import numpy as np
import pytest
import torch
from numba import prange
from numba.core import event

from torchdarn.kernels.jit import caching, threads
from torchdarn.kernels.jit.compiling import compiled, inlined
from torchdarn.numerics.kernel_registry import KernelError


@inlined
def _rest(values):
    return values[1:]


@inlined
def _entry(pair, place=1):
    return pair[place]


@compiled
def _add(values, place, amount):
    values[place] += amount


def _count(counts, *others):
    """Adds 1 to each count but the first."""
    rest = _rest(counts)
    for task in prange(len(rest)):
        if rest[task] < 0:
            raise ValueError("negative")
        _add(rest, task, len(others))
        others[0][task] = numba.get_thread_id()


@pytest.fixture
def uncached(monkeypatch):
    monkeypatch.setattr(caching, "cache_of", lambda _: numba.core.caching.NullCache())


def test_one_compiled_kernel_serves_any_number_of_threads_and_raises_their_errors(monkeypatch, uncached):
    kernel, most = threads.Threaded(_count), numba.config.NUMBA_NUM_THREADS
    numba.get_num_threads()  # for `get_thread_id`
    with event.install_recorder("numba:compile") as recorder:
        for count in (1, min(2, most)):
            monkeypatch.setattr(torch, "get_num_threads", lambda count=count: count)
            counts, used = np.zeros(8), np.zeros(7)
            kernel(7, counts, used)
            assert counts.tolist() == [0] + [1] * 7
            assert len(set(used)) == count or numba.threading_layer() == "tbb"  # whose threads may steal it all
            counts[-1] = -1
            with pytest.raises(ValueError, match="negative"):
                kernel(7, counts, used)
    names = [one.data["dispatcher"].py_func for _, one in recorder.buffer if one.is_start]
    assert sum(function.__module__ == __name__ for function in names) == 1


def _work_after(out):
    for task in prange(len(out)):
        out[task] = 1
    out[0] += 1


def _work_before(out):
    out[0] = 0
    for task in prange(len(out)):
        out[task] += 1


@pytest.mark.parametrize("function", [_work_after, _work_before])
def test_work_that_each_thread_would_repeat_is_refused(function, uncached):
    with pytest.raises(KernelError, match="must end in its one loop"):
        threads.Threaded(function)(4, np.zeros(4))


def test_an_inner_function_counts_references_only_if_it_returns_an_array(uncached):
    array = numba.float64[::1]
    adding, slicing = compiled(lambda values: _add(values[1:], 0, 1)).part((array,)), _rest.part((array,))
    bodies = [str(part.library.get_function(part.fndesc.mangled_name)) for part in (adding, slicing)]
    assert ["@NRT_incref" in body for body in bodies] == [False, True]
    kept = compiled(lambda: _rest(np.arange(4.0)))()
    assert kept.base is not None and kept.tolist() == [1, 2, 3]


def test_an_inlined_function_can_index_a_mixed_tuple_with_a_constant(uncached):
    assert compiled(lambda values: _entry((values, 2.0), 0)[0] + _entry((values, 2.0), 1))(np.ones(1)) == 3
