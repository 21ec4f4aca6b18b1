"""The paper's results figures, from our runs. Time series are always those of repeat 0."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from torchdarn.reporting.plots import charts, figures, words
from torchdarn.reporting.tables import Row, number
from torchdarn.studies.paper.claims import Studies
from torchdarn.studies.paper.studies import Study

if TYPE_CHECKING:
    import xarray
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_TITLES = {
    "lm_enrml": "LM-EnRML",
    "cubic_const": "IETKF-RN with constant γ",
    "cubic": "IETKF-RN with adaptive γ",
    "exponential_const": "IETKF-RN with constant γ",
    "exponential": "IETKF-RN with adaptive γ",
    "exponential_descent": "IETKF-RN with adaptive γ, descent only",
    "long": "IETKF-RN with adaptive γ",
}


def _plot(axes: Axes, curve: xarray.DataArray, *style: str, label: str) -> None:
    curve = curve.where(curve < 1e30).dropna(curve.dims[0])
    axes.plot(curve[curve.dims[0]], curve, *style, linewidth=1, label=label)


def _time_series(study: Study, title: str) -> Figure:
    with study.series() as whole:
        middle, entry = whole.sizes["step"] // 2, study.summary["experiments"][0]
        series = whole.isel(experiment=0)
        series = series.sel(step=slice(middle, middle + 1000)) if middle > 1000 else series
        traced = [int(str(name).split("_")[-1]) for name in series.dims if str(name).startswith("iteration_at")]
        problem = words.heading(study.summary["settings"]).split("\n")[-1]
        figure = figures.new_figure(7, 6.8 if traced else 4.6, f"{title}, repeat 0\n{problem}")
        norms, *iterations, errors = figure.subplots(3 if traced else 2)
        for name, style in (("background", "C1-."), ("analysis", "C0"), ("bound", "k--")):
            _plot(norms, series[f"residual_{name}"], style, label=name)
        norms.set(xlabel="step", ylabel="residual norm")
        figures.fit_log_scale(norms, figures.RESIDUAL_REACH)
        for axes in iterations:
            step = min(traced, key=lambda step: abs(step - middle))
            _plot(axes, series[f"residual_norm_at_{step}"], label="iterate")
            axes.axhline(float(series.residual_bound.max()), color="k", linestyle="--", linewidth=1, label="bound")
            axes.set(xlabel=f"iteration at step {step}", ylabel="residual norm", yscale="log")
        end = entry["diverged_at"]
        _plot(errors, series.rmse, label="RMSE" if end else f"RMSE, with mean {number(entry['rmse'])}")
        errors.set(xlabel="step", ylabel="RMSE")
        if end:
            figures.fit_log_scale(errors, figures.ERROR_REACH)
            figures.mark_top(errors, [end], "x", "C3", f"diverged at step {end}")
    for axes in figure.axes:
        figures.key_above(axes)
    return figure


def _lines(rows: list[Row], key: str) -> dict[str, list[Row]]:
    values = dict.fromkeys(row.labels[key] for row in rows)
    return {words.phrase(key, value): [row for row in rows if row.labels[key] == value] for value in values}


def _panels(panels: dict[str, dict[str, list[Row]]], key: str, log: bool = False, note: str = "") -> Figure:
    rows, columns = [row for lines in panels.values() for own in lines.values() for row in own], min(len(panels), 2)
    repeats = min(len(row.entries) for row in rows)
    heading = f"{charts.heading([replace(row, settings=row.settings | {'case': None}) for row in rows])}\n{note}"
    figure = figures.new_figure(
        3 + 4 * columns, 0.4 + 3.6 * len(panels) / columns, f"{heading}means of {repeats} repeats"
    )
    grid = figure.subplots(len(panels) // columns, columns, squeeze=False)
    samples: dict[str, Artist] = {}
    for axes, (title, lines) in zip(grid.flat, panels.items(), strict=True):
        samples |= charts.draw_lines(axes, lines, key, intervals=repeats > 2)
        axes.set_xscale("log" if log else "linear")
        axes.set_title(title, fontsize=10)
    figures.add_key(figure, samples, loc="outside lower center", ncols=2 + columns)
    return figure


def _etkf(study: Study) -> Figure:
    keys = "filter.inflation", "filter.localization"
    inflations, widths = (sorted({row.labels[key] for row in study.rows}) for key in keys)
    heading = f"{charts.heading(study.rows)}\neach cell: the runs that diverge, and the RMSE of the rest"
    figure, diverged = figures.new_figure(7, 4.6, heading), np.zeros((len(inflations), len(widths)))
    axes = figure.subplots()
    for row in study.rows:
        down, across = inflations.index(row.labels[keys[0]]), widths.index(row.labels[keys[1]])
        diverged[down, across], mean = row.diverged / len(row.entries), row.score("rmse").mean
        text = f"{row.diverged}/{len(row.entries)}\n{'-' if mean is None else number(mean)}"
        axes.text(across, down, text, ha="center", va="center", fontsize=8)
    # The scale ends past 1, so that the cells stay light enough for the text.
    image = axes.imshow(diverged, cmap="Oranges", vmin=0, vmax=1.6, aspect="auto", origin="lower")
    figure.colorbar(image, label="share of the runs that diverge").ax.set_ylim(0, 1)
    axes.set_xticks(range(len(widths)), widths)
    axes.set_yticks(range(len(inflations)), inflations)
    axes.set(xlabel="half-width", ylabel="inflation")
    return figure


def all_figures(study: Studies) -> Iterator[tuple[str, Figure]]:
    yield "etkf", _etkf(study("etkf"))
    for name, title in _TITLES.items():
        yield name, _time_series(study(name), title)
    interval = "observation.every"
    panels = {
        words.phrases({"observation": observation, "observation.stride": stride}): study("grid").where(
            observation=observation, stride=stride
        )
        for stride in (1, 2)
        for observation in ("linear", "cubic")
    }
    yield "grid", _panels({title: _lines(rows, "ensemble_size") for title, rows in panels.items()}, interval)
    panels = _lines(study("variances").rows, "observation.variance")
    yield "variances", _panels({title: _lines(rows, "ensemble_size") for title, rows in panels.items()}, interval)
    yield "localized", _panels({"": {"": study("localized").rows}}, interval)
    yield "iterations", _panels({"": {"": study("iterations").rows}}, "filter.max_iterations", log=True)
    wrong = {"": _lines(study("misspecified").where(case="half"), "model.forcing")}
    yield (
        "misspecified",
        _panels(wrong, "observation.assumed_variance", log=True, note="half observed, true forcing 8, "),
    )
