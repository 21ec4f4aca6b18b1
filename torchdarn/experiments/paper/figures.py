"""The paper's results figures, from our runs. Time series are always those of repeat 0."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from torchdarn.experiments.paper.claims import Studies
from torchdarn.experiments.paper.studies import Study
from torchdarn.reporting import charts, figures
from torchdarn.reporting.tables import Row, number

_TITLES = {
    "lm_enrml": "LM-EnRML, cubic",
    "cubic_const": "IETKF-RN, constant γ, cubic",
    "cubic": "IETKF-RN, adaptive γ, cubic",
    "exponential_const": "IETKF-RN, constant γ, exponential",
    "exponential": "IETKF-RN, adaptive γ, exponential",
    "exponential_descent": "IETKF-RN, adaptive γ, exponential, descent only",
    "long": "IETKF-RN, adaptive γ, cubic, long window",
}


def _plot(axes: Any, curve: Any, *style: Any, **options: Any) -> None:
    curve = curve.where(curve < 1e30).dropna(curve.dims[0])
    axes.plot(curve[curve.dims[0]], curve, *style, linewidth=1, **options)


def _time_series(study: Study, title: str) -> Any:
    with study.series() as whole:
        middle, entry = whole.sizes["step"] // 2, study.summary["experiments"][0]
        series = whole.isel(experiment=0)
        series = series.sel(step=slice(middle, middle + 1000)) if middle > 1000 else series
        traced = [int(str(name).split("_")[-1]) for name in series.dims if str(name).startswith("iteration_at")]
        figure = figures.new_figure(7, 6.5 if traced else 4.6)
        norms, *iterations, errors = figure.subplots(3 if traced else 2)
        for name, style in (("background", "C1-."), ("analysis", "C0"), ("bound", "k--")):
            _plot(norms, series[f"residual_{name}"], style, label=name)
        norms.set(xlabel="step", ylabel="residual norm", yscale="log")
        norms.legend(ncols=3, fontsize=8, loc="lower right", bbox_to_anchor=(1, 1), frameon=False, borderaxespad=0)
        for axes in iterations:
            step = min(traced, key=lambda step: abs(step - middle))
            _plot(axes, series[f"residual_norm_at_{step}"])
            axes.axhline(float(series.residual_bound.max()), color="k", linestyle="--", linewidth=1)
            axes.set(xlabel=f"iteration at step {step}", ylabel="residual norm", yscale="log")
        outcome = (
            f"overflow at step {entry['diverged_at']}" if entry["diverged_at"] else f"mean {number(entry['rmse'])}"
        )
        _plot(errors, series.rmse, label=outcome)
        errors.set(xlabel="step", ylabel="RMSE", yscale="log" if entry["diverged_at"] else "linear")
        errors.legend(fontsize=8)
    figure.suptitle(title)
    return figure


def _lines(rows: list[Row], key: str, name: str) -> dict[str, list[Row]]:
    values = dict.fromkeys(row.labels[key] for row in rows)
    return {f"{name} = {value}": [row for row in rows if row.labels[key] == value] for value in values}


def _panels(panels: dict[str, dict[str, list[Row]]], key: str, label: str, log: bool = False) -> Any:
    columns = min(len(panels), 2)
    figure = figures.new_figure(5.5 * columns, 3.6 * len(panels) / columns)
    grid = figure.subplots(len(panels) // columns, columns, squeeze=False)
    for axes, (title, lines) in zip(grid.flat, panels.items(), strict=True):
        charts.draw_lines(
            axes, lines, key, intervals=min(len(row.entries) for own in lines.values() for row in own) > 2
        )
        axes.set(title=title, xlabel=label, ylabel="time-mean RMSE", xscale="log" if log else "linear")
    return figure


def _etkf(study: Study) -> Any:
    keys = "filter.inflation", "filter.localization"
    inflations, widths = (sorted({row.labels[key] for row in study.rows}) for key in keys)
    figure, lost = figures.new_figure(7, 4.6), np.zeros((len(inflations), len(widths)))
    axes = figure.subplots()
    for row in study.rows:
        down, across = inflations.index(row.labels[keys[0]]), widths.index(row.labels[keys[1]])
        lost[down, across], mean = row.diverged / len(row.entries), row.score("rmse").mean
        text = f"{row.diverged}/{len(row.entries)}\n{'-' if mean is None else number(mean)}"
        axes.text(across, down, text, ha="center", va="center", fontsize=8)
    axes.imshow(lost, cmap="Oranges", vmin=0, vmax=1.6, aspect="auto", origin="lower")
    axes.set_xticks(range(len(widths)), widths)
    axes.set_yticks(range(len(inflations)), inflations)
    axes.set(xlabel="half-width", ylabel="inflation", title="ETKF, cubic: runs that overflow, and RMSE of the rest")
    return figure


def all_figures(study: Studies) -> Iterator[tuple[str, Any]]:
    yield "etkf", _etkf(study("etkf"))
    for name, title in _TITLES.items():
        yield name, _time_series(study(name), title)
    interval = "observation.every", "steps between observations"
    panels = {
        f"{density} {observation}": study("grid").where(observation=observation, stride=stride)
        for density, stride in (("full", 1), ("half", 2))
        for observation in ("linear", "cubic")
    }
    yield "grid", _panels({title: _lines(rows, "ensemble_size", "N") for title, rows in panels.items()}, *interval)
    panels = _lines(study("variances").rows, "observation.variance", "variance")
    yield "variances", _panels({title: _lines(rows, "ensemble_size", "N") for title, rows in panels.items()}, *interval)
    yield "localized", _panels({"half linear, C = localized P": {"": study("localized").rows}}, *interval)
    caps = {"half cubic": {"": study("iterations").rows}}
    yield "iterations", _panels(caps, "filter.max_iterations", "cap on the iterations", log=True)
    wrong = {"half cubic, true F = 8 and R = 1": _lines(study("misspecified").where(case="half"), "model.forcing", "F")}
    yield "misspecified", _panels(wrong, "observation.assumed_variance", "assumed variance", log=True)
