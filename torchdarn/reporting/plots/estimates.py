"""The picture of a result from Python: some variables and some sensors of one experiment."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from torchdarn.errors import InputError
from torchdarn.reporting.plots import figures

if TYPE_CHECKING:
    import xarray
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_SHOWN = 3  # variables; one sensor fewer
_Choice = Sequence[str | int] | str | int | None


def _find_places(chosen: _Choice, names: Sequence[str | int], default: list[int], what: str) -> list[int]:
    places = []
    for one in default if chosen is None else [chosen] if isinstance(chosen, str | int | np.integer) else chosen:
        if not (one in names if isinstance(one, str) else -len(names) <= one < len(names)):
            known = ", ".join(map(str, names[:8])) + ", ..." * (len(names) > 8)
            raise InputError(f"{what} has {one!r}, which is none of the {len(names)}: {known}")
        places.append(names.index(one) if isinstance(one, str) else int(one))
    return places


def _draw_band(
    axes: Axes, times: np.ndarray, mean: xarray.DataArray, spread: xarray.DataArray, name: str, colour: str
) -> dict[str, Artist]:
    centre, width = (np.where(np.abs(own) < 1e100, own, np.nan) for own in np.array([mean, spread], float))
    (line,) = axes.plot(times, centre, color=colour, linewidth=1.2, marker="." if len(times) < 30 else None)
    band = axes.fill_between(times, centre - 2 * width, centre + 2 * width, color=colour, alpha=0.25, linewidth=0)
    return {name: line, f"{name} ± 2 sd": band}


def _fit_scale(axes: Axes, *usual: np.ndarray) -> None:
    """A diverging end or a wide first band must not flatten the rest."""
    values = np.concatenate(usual, dtype=float)
    if len(values := values[np.abs(values) < 1e100]):
        low, high = np.quantile(values, [0.02, 0.98], method="nearest")
        if high > low:
            bottom, top = axes.get_ylim()
            axes.set_ylim(max(bottom, low - 1.5 * (high - low)), min(top, high + 1.5 * (high - low)))


def _show_in_notebooks(figure: Figure) -> None:
    """A notebook draws a Figure only once pyplot has been used, or if it knows its own picture."""
    if "IPython" in sys.modules:
        figure._repr_png_ = partial(figures.as_png, figure)  # type: ignore[attr-defined]


def estimates_figure(data: xarray.Dataset, variables: _Choice, experiment: int, sensors: _Choice) -> Figure:
    (experiment,) = _find_places(experiment, list(range(data.sizes["experiment"])), [], "experiment")
    own, names = data.isel(experiment=experiment), data["variable"].values.tolist()
    size, sensor_names = (
        len(names) - data.attrs["parameters"],
        data["sensor"].values.tolist() if "observed" in data else [],
    )
    variables = _find_places(
        variables, names, [*range(min(size, _SHOWN)), *range(size, len(names))[: 2 * _SHOWN]], "variables"
    )
    sensors = _find_places(sensors, sensor_names, list(range(min(len(sensor_names), _SHOWN - 1))), "sensors")
    if not (count := len(variables) + len(sensors)):
        raise InputError("variables and sensors are both empty; choose one to plot")
    datelike = own.time.dtype.kind in "Mifu"
    times, heading = own.time.values if datelike else own.step.values, data.attrs["title"]
    heading += f", experiment {experiment} of {data.sizes['experiment']}" * (data.sizes["experiment"] > 1)
    heading += f", diverged at step {own.diverged_at.item():.0f}" if own.status == "diverged" else ""
    figure = figures.new_figure(9, 0.7 + 1.5 * count, heading)
    key: dict[str, Artist] = {}
    panels = figure.subplots(count, sharex=True, squeeze=False)[:, 0]
    for axes, place in zip(panels, variables, strict=False):
        one = own.isel(variable=place)
        key |= _draw_band(axes, times, one["mean"], one["spread"], "estimate", "C0")
        known = "truth" in one and bool(one.truth.notnull().any())
        if known:
            key["truth"] = axes.plot(times, one.truth, "k--", linewidth=0.9)[0]
        centre, spread = one["truth" if known else "mean"].values, 2 * np.nan_to_num(one["spread"].median().item())
        _fit_scale(axes, centre - spread, centre + spread, one["mean"].median().values[None].repeat(len(times) // 10))
        low, high = axes.get_ylim()
        if high - low < 1e-12 * abs(high):  # a constant, whose spread is only rounding
            axes.set_ylim(low - 0.05 * abs(high), high + 0.05 * abs(high))
        axes.set_ylabel(figures.escape_text(names[place]))
    for axes, place in zip(panels[len(variables) :], sensors, strict=True):
        one = own.isel(sensor=place)
        if "predicted_mean" in one:
            has_noise = "reading_spread" in one and bool(one.reading_spread.notnull().any())
            reach = one.reading_spread if has_noise else one.predicted_spread
            name = "forecast of the reading" if has_noise else "forecast, without the noise"
            key |= _draw_band(axes, times, one.predicted_mean, reach, name, "C1")
        (dots,) = axes.plot(times, one.observed, "k.", markersize=3)
        if one.observed.notnull().any():  # else it is a pure forecast, whose whole band matters
            key["observation"] = dots
            extremes = np.repeat([one.observed.min(), one.observed.max()], len(times))
            _fit_scale(axes, extremes, one.get("predicted_mean", one.observed).values[: len(times) // 2])
        name = sensor_names[place]
        axes.set_ylabel(figures.escape_text(name if isinstance(name, str) else f"sensor {name}"))
    by_step = not datelike or np.array_equal(times, own.step.values)
    panels[-1].set_xlabel("step" if by_step else figures.escape_text(own.time.attrs.get("units", "time")))
    figures.label_dates(panels[-1].xaxis, times)
    figures.add_key(figure, key, loc="outside lower center", ncols=6)
    figure.align_ylabels()
    _show_in_notebooks(figure)
    return figure
