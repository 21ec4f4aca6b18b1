"""What the figures say, and what they keep from the user."""

import os
import subprocess
import sys

import numpy as np
import pytest
from helpers import series

from torchdarn.reporting import netcdf, tables
from torchdarn.reporting.plots import charts, figures, run_pictures, space_time, words

SETTINGS = {"filter.name": "letkf", "model.name": "lorenz96", "observation.name": "cubic", "ensemble_size": 20}


def entry(params, rmse, repeat=0):
    status = {"status": "ok" if rmse else "diverged", "diverged_at": None if rmse else 30}
    return {"params": params, "repeat": repeat, "rmse": rmse, "rmse_climatology": 3.6, **status}


def chart(entries, **settings):
    return charts.chart(tables.rows_of([{"settings": SETTINGS | settings, "experiments": entries}]))


def key(parent):
    (legend,) = getattr(parent, "legends", None) or [parent.get_legend()]
    return [text.get_text() for text in legend.get_texts()]


@pytest.mark.parametrize("params", [{}, {"seed": 1}], ids=["dots", "lines"])
def test_users_text_is_not_read_as_mathematics(params):
    text = r"$\nonsense$"
    entries = [entry({"case": "plain", **params}, 1.0), entry({"case": text, **dict.fromkeys(params, 2)}, 2.0)]
    figure = chart(entries, **{"model.function": text})
    assert figures.as_png(figure).startswith(b"\x89PNG")
    names = key(figure.axes[0]) if params else [label.get_text() for label in figure.axes[0].get_yticklabels()]
    assert r"\$\nonsense\$" in names and r"\$\nonsense\$" in figure.get_suptitle()


def test_lines_have_a_key_for_every_name_and_mark_and_a_blow_up_leaves_the_scale():
    errors = {1.0: 0.2, 1.1: 0.3, 1.2: 1e9, 1.3: None}
    figure = chart([entry({"case": c, "filter.inflation": x}, y) for c in ("_a", "b") for x, y in errors.items()])
    (axes,) = figure.axes
    assert key(axes)[:3] == ["_a", "b", figures.OFF_SCALE] and "diverged" in key(axes)[3]
    assert axes.get_ylim()[1] < 0.4 and axes.get_xlabel() == "inflation"
    assert figure.get_suptitle() == "LETKF\nLorenz-96, cubic observations, 20 members"


def test_a_comparison_has_dots_titles_in_words_and_says_what_was_tuned():
    cells = [("rival", 1.0, 0.5), ("rival", 1.1, 0.4), ("ours", None, 0.1), ("wild", None, 1e9)]
    entries = [
        entry({"case": case, "initial.near_truth": near, "filter.inflation": inflation}, rmse)
        for case, inflation, rmse in cells
        for near in (False, True)
    ]
    figure = chart(entries, best_of=["filter.inflation"])
    assert [axes.get_title() for axes in figure.axes] == ["cold start", "start near the truth"]
    assert [label.get_text() for label in figure.axes[0].get_yticklabels()] == ["rival, tuned", "ours", "wild"]
    assert "tuned: the best inflation" in figure.get_suptitle() and figures.OFF_SCALE in key(figure)
    assert not figure.axes[0].patches and figure.axes[0].get_xlim()[1] < 20


def test_a_users_filter_names_only_its_own_runs_in_a_sweep():
    shared = {"filter.function": "mine.Serial", "steps": 5}
    assert words.heading(shared | {"filter.name": "custom"}) == "mine.Serial\n5 steps"
    assert words.heading(shared | {"filter.name": "letkf"}) == "LETKF\n5 steps"
    assert words.heading(shared) == "5 steps"


def test_unknown_names_stand_for_themselves():
    own = {"filter.name": "my_filter", "filter.my_gain": 2, "model.name": "my_model", "observation.name": "radar"}
    assert words.heading(own) == "my_filter, my gain 2\nmy_model, observation radar"


@pytest.mark.parametrize("survivors", [0, 1])
def test_a_diverging_repeat_does_not_flatten_the_series(tmp_path, monkeypatch, survivors):
    diverging = np.r_[np.ones(25), 10.0 ** np.arange(5, 30, 5), np.full(10, np.nan)]
    with netcdf.dataset(tmp_path / "series.nc", "") as file:
        netcdf.coordinate(file, "experiment", range(1 + survivors))
        netcdf.coordinate(file, "step", range(40))
        netcdf.data_variable(file, "rmse", ("experiment", "step"))[:] = [diverging, *[np.ones(40)] * survivors]
    drawn, entries = [], [entry({}, None), *[entry({}, 1.0, 1)] * survivors]
    monkeypatch.setattr(figures, "save", lambda figure, _: drawn.append(figure))
    run_pictures.draw_run(tmp_path, {"settings": SETTINGS, "experiments": entries})
    errors = drawn[0].axes[1]
    assert errors.get_ylim()[1] < 20 and key(errors) == ["RMSE", *[figures.OFF_SCALE][survivors:], "a repeat diverges"]


def test_every_picture_of_a_run_names_its_filter_and_setting(run, monkeypatch):
    headings, original = [], space_time.image
    monkeypatch.setattr(figures, "save", lambda figure, _: headings.append(figure.get_suptitle()))
    monkeypatch.setattr(space_time, "image", lambda *given: headings.append(given[-1]) or original(*given))
    data = series(run("filter=etkf filter.inflation=1.1 steps=4 repeats=2 observation=linear", pictures=True))
    assert len(headings) == 3
    assert all(
        text.startswith("ETKF, inflation 1.1\nLorenz-96, 40 variables, linear observations") for text in headings
    )
    first, second = (original(data.truth.values, data.estimate.values, text) for text in ("ETKF", "EAKF"))
    assert (first != second).any()


@pytest.mark.parametrize(
    "drawing",
    [
        "figure = figures.new_figure(2, 2, '観測 हि'); figure.text(0, 0, 'a', family='absent'); figures.as_png(figure)",
        "import numpy; space_time.image(numpy.eye(2), numpy.eye(2), '')",
    ],
    ids=["figure", "image"],
)
def test_matplotlib_says_nothing_of_fonts_or_folders(tmp_path, drawing):
    (tmp_path / "file").touch()  # no folder can be made in it, even by root
    environment = os.environ | {"MPLCONFIGDIR": str(tmp_path / "file/config")}
    code = f"from torchdarn.reporting.plots import figures, space_time; {drawing}"
    program = [sys.executable, "-X", "utf8", "-c", code]
    done = subprocess.run(program, env=environment, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")


def test_the_error_shows_after_a_cold_start_too():
    rng = np.random.default_rng(0)
    truth, errors = rng.normal(0, 4, (200, 10)), rng.normal(size=(200, 10)) * np.r_[[4.0] * 20, [0.04] * 180][:, None]
    *_, (_, shown, _, scale) = space_time.fields(truth, truth + errors)
    strength = np.abs(2 * scale(shown) - 1)
    assert 0.15 < np.median(strength[20:]) < 0.5 and np.median(strength[:20]) > 0.75
