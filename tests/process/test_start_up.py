"""What a run does not import, compile or compose, and what it says while it does."""

import json
import threading

import numpy as np
import scipy
from helpers import cli, python

from torchdarn.reporting.plots import figures
from torchdarn.reporting.tensorboard import hparams, summaries
from torchdarn.twin import climatology_cache, truth

WATCHED = """
import gc, json, sys
from hydra._internal.config_loader_impl import ConfigLoaderImpl as Loader
from torchdarn.cli import main
from torchdarn.process import allocator
composed, load = [], Loader.load_configuration
Loader.load_configuration = lambda *given, **named: composed.append(1) or load(*given, **named)
main()
print(json.dumps([len(composed), gc.isenabled(), gc.get_freeze_count() > 0 and allocator._allowed, list(sys.modules)]))
"""


def test_a_warm_run_composes_once_and_imports_no_compiler(tmp_path):
    *_, done = (
        python(WATCHED, "steps=4", f"hydra.run.dir={name}", cwd=tmp_path, OMP_NUM_THREADS="1")
        for name in ("first", "warm")
    )
    composed, collects, frozen, modules = json.loads(done.stdout.splitlines()[-1])
    assert (composed, collects, frozen) == (1, True, True) and "compiling" not in done.stderr
    unwanted = {"torch._dynamo", "torch.utils.tensorboard", "tensorboard.compat.tensorflow_stub", "sympy", "pandas"}
    unwanted |= set() if scipy.__version__.startswith("1.12") else {"scipy.linalg"}  # there, scipy.special imports it
    assert not (unwanted | {"numba.np.arraymath", "xarray"}) & set(modules)
    written = {"events.out.tfevents.torchdarn", "summary.json", "series.nc", "series.png", "diagnostics.png"}
    assert written <= {path.name for path in (tmp_path / "warm").iterdir()}


def test_a_config_can_still_ask_for_a_multirun(tmp_path):
    done = cli("hydra.mode=MULTIRUN hydra.sweep.dir=out steps=4 repeats=1 log.tensorboard=false", tmp_path)
    assert done.returncode == 0 and (tmp_path / "out/0/summary.json").exists(), done.stderr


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
