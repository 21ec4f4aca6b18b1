"""What a run does not import, compile or compose, and what it says while it does."""

import gc
import json
import os
import shutil
import subprocess
import sys
import threading
from pathlib import Path

import numba
import numpy as np
import pytest
import torch
from helpers import cli
from numba import prange
from numba.core import event

import torchdarn as td
from torchdarn.kernels import samples
from torchdarn.kernels.jit import caching, threads
from torchdarn.kernels.jit.compiling import compiled, inlined
from torchdarn.process import compile_ahead
from torchdarn.process.collector import uncollected
from torchdarn.reporting.plots import figures
from torchdarn.reporting.tensorboard import hparams, summaries
from torchdarn.twin import climatology_cache, truth

KERNELS = Path(td.__file__).parent / "kernels"


def python(program, cwd, *arguments):
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    done = subprocess.run(
        [sys.executable, "-c", program, *arguments], cwd=cwd, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done


WATCHED = """
import gc, json, sys
from hydra._internal.config_loader_impl import ConfigLoaderImpl as Loader
from torchdarn.cli import main
composed, load = [], Loader.load_configuration
Loader.load_configuration = lambda *given, **named: composed.append(1) or load(*given, **named)
main()
print(json.dumps([len(composed), gc.isenabled(), gc.get_freeze_count() > 0, list(sys.modules)]))
"""


def test_a_warm_run_composes_once_and_imports_no_compiler(tmp_path):
    *_, done = (python(WATCHED, tmp_path, "steps=4", f"hydra.run.dir={name}") for name in ("first", "warm"))
    composed, collects, frozen, modules = json.loads(done.stdout.splitlines()[-1])
    assert (composed, collects, frozen) == (1, True, True) and "compiling" not in done.stderr
    unwanted = {"torch._dynamo", "torch.utils.tensorboard", "tensorboard.compat.tensorflow_stub", "sympy", "pandas"}
    assert not (unwanted | {"numba.np.arraymath", "scipy.linalg", "xarray"}) & set(modules)
    written = {"events.out.tfevents.torchdarn", "summary.json", "series.nc", "series.png", "diagnostics.png"}
    assert written <= {path.name for path in (tmp_path / "warm").iterdir()}


def test_a_config_can_still_ask_for_a_multirun(tmp_path):
    done = cli("hydra.mode=MULTIRUN hydra.sweep.dir=out steps=4 repeats=1 log.tensorboard=false", tmp_path)
    assert done.returncode == 0 and (tmp_path / "out/0/summary.json").exists(), done.stderr


def test_the_collector_is_left_as_it_was():
    with pytest.raises(KeyError), uncollected():
        with uncollected():
            pass
        assert not gc.isenabled()
        raise KeyError
    assert gc.isenabled()


def test_a_runs_pictures_are_drawn_once_without_mathematics_and_hold_their_labels(run, monkeypatch):
    from matplotlib import figure, mathtext

    drawn, draw = [], figure.Figure.draw
    monkeypatch.setattr(figure.Figure, "draw", lambda own, renderer: drawn.append(own) or draw(own, renderer))
    monkeypatch.setattr(mathtext.MathTextParser, "parse", None)
    run("steps=40 repeats=2 observation=exponential", pictures=True)
    figures.as_png(figures.new_figure(2, 2, "with fitted margins"))
    assert len(drawn) == 3
    for picture in drawn[:2]:
        boxes = [axes.get_tightbbox() for axes in picture.axes]
        assert all(picture.bbox.contains(*corner) for box in boxes for corner in box.corners())
        assert all(box.count_overlaps([*boxes, picture.texts[0].get_window_extent()]) == 1 for box in boxes)


def test_summaries_are_those_of_torch_and_tensorboard():
    from tensorboard.plugins.hparams import metadata
    from torch.utils.tensorboard import summary

    pixels = np.random.default_rng(0).integers(256, size=(5, 7, 3), dtype=np.uint8)
    assert summaries.image("a", pixels) == summary.image("a", pixels, dataformats="HWC")
    assert summaries.charts("a", {"b": ["c", "d"]}) == summary.custom_scalars({"a": {"b": ["Multiline", ["c", "d"]]}})
    start, end = (one.value[0] for one in hparams.summaries({"a": 1.0}))
    assert (start.tag, end.tag) == (metadata.SESSION_START_INFO_TAG, metadata.SESSION_END_INFO_TAG)
    assert metadata.parse_session_start_info_plugin_data(start.metadata.plugin_data.content).hparams["a"].number_value


def test_a_slow_climatology_is_announced_unless_it_is_cached(run, tmp_path, monkeypatch, capsys):
    long_run = truth.TrueSystem._long_run

    def slow(own):
        for thread in threading.enumerate():
            if isinstance(thread, threading.Timer):
                thread.join()
        return long_run(own)

    monkeypatch.setenv("TORCHDARN_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(climatology_cache, "_PATIENCE", 0.0)
    monkeypatch.setattr(truth.TrueSystem, "_long_run", slow)
    for lines in (1, 0):
        run("steps=4 repeats=1")
        assert capsys.readouterr().err.count("computing the climatology of lorenz96") == lines


def test_a_kernel_is_compiled_aloud_once_and_again_only_for_its_own_files(tmp_path):
    shutil.copytree(KERNELS.parent, tmp_path / "torchdarn", ignore=shutil.ignore_patterns("__pycache__"))
    kernels = tmp_path / "torchdarn/kernels"

    def lines_after_editing(name):
        with (kernels / name).open("a") as file:
            file.write("\n")
        program = "from torchdarn.kernels import draws; draws.open_stream(1, 2); draws.word_at(1, 2)"
        return python(program, tmp_path).stderr.count("compiling kernels")

    assert [lines_after_editing(name) for name in ("draws.py", "spsa.py", "../numerics/draws.py")] == [1, 0, 1]
    assert len(list(kernels.rglob("*.nbc"))) == 2  # none is stale, and none is of an inner function


def test_every_form_of_import_counts_for_the_cache(tmp_path):
    imports = "from torchdarn.kernels import (\n    bridge,\n    draws as own,\n)\nimport torchdarn.meanings\n"
    (tmp_path / "own.py").write_text(imports)
    found = caching.sources(tmp_path / "own.py")
    assert {KERNELS / name for name in ("bridge.py", "draws.py", "compiling.py")} < found
    assert {KERNELS.parent / "meanings.py", KERNELS.parent / "numerics/draws.py"} < found
    assert KERNELS / "spsa.py" not in found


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
    with pytest.raises(TypeError, match="must end in its one loop"):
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


def test_a_second_process_fills_an_empty_cache_if_there_is_a_core_for_it(tmp_path, monkeypatch):
    started, popen = [], subprocess.Popen
    monkeypatch.setattr(
        subprocess, "Popen", lambda *given, **named: started.append(popen(*given, **named)) or started[-1]
    )
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(compile_ahead, "_started", set())
    for cores in (1, 2):
        monkeypatch.setattr(torch, "get_num_threads", lambda cores=cores: cores)
        compile_ahead.start(tmp_path, "torchdarn.kernels.models.lorenz96")
    assert [process.wait() for process in started] == [0]
    compile_ahead._started.clear()
    compile_ahead.start(next(tmp_path.rglob("statistics._scores*.nbi")).parent, "torchdarn.kernels.models.lorenz96")
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    compile_ahead.start_before_torch(2)
    assert len(started) == 1


@pytest.mark.parametrize(("threads_allowed", "groups"), [("1", []), ("2", ["transform", "statistics"])])
def test_the_command_starts_that_process_early(tmp_path, monkeypatch, threads_allowed, groups):
    asked = []
    monkeypatch.setattr(compile_ahead, "_started", set())
    monkeypatch.setattr(compile_ahead, "_launch", lambda *own: asked.extend(own))
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setenv("OMP_NUM_THREADS", threads_allowed)
    compile_ahead.start_before_torch(2)
    assert asked == groups


def test_what_is_compiled_ahead_for_guarded_map_is_what_it_calls(monkeypatch, tmp_path):
    calls, asked, call = [], [], threads.Threaded.__call__
    with monkeypatch.context() as patch:
        patch.setattr(compile_ahead, "_launch", asked.append)
        patch.setattr(compile_ahead, "_started", set())
        patch.setattr(torch, "get_num_threads", lambda: 2)
        compile_ahead.start(tmp_path, "torchdarn.kernels.guarded_map.nonlinearity")
    monkeypatch.setattr(
        threads.Threaded, "__call__", lambda *given: calls.append((given[0], numba.typeof(given[2:]))) or call(*given)
    )
    samples._compile_finishing()
    early, model = calls.copy(), td.Lorenz96()
    twin = td.simulate(model, operator=td.Pointwise("cubic", 2), noise=1.0, every=4, steps=4, members=20)
    td.assimilate(model, twin.ensemble, twin.observations, td.GuardedMAP())
    assert asked == ["finishing", "statistics"] and len(early) == 3 and set(early) <= set(calls[3:])
