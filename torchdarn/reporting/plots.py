"""The pictures of one run."""

import warnings
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from torchdarn.reporting import figures

_MOST_POINTS = 2000


def _curve(file: Any, name: str, experiments: slice) -> tuple[np.ndarray, np.ndarray]:
    """The mean over the experiments, and over stretches of steps if there are many; read a stretch at a time."""
    steps, variable = file["step"], file[name]
    width = -(-len(steps) // _MOST_POINTS)
    length, means = width * -(-1024 // width), []
    with warnings.catch_warnings(action="ignore"):  # the mean of no values
        for first in range(0, len(steps), length):
            values = np.nanmean(variable[experiments, first : first + length], axis=0)
            padded = np.pad(values, (0, -len(values) % width), constant_values=np.nan)
            means.append(np.nanmean(padded.reshape(-1, width), axis=1))
    curve = np.concatenate(means)
    shown = np.abs(curve) < 1e100  # Matplotlib's log axis overflows on the last values before a divergence
    return (steps[0] + width * np.arange(len(curve)))[shown], curve[shown]


def _draw_lines(axes: Any, file: Any, experiments: slice, styles: dict[str, tuple[str, str]], label: str) -> None:
    for name, (legend, style) in styles.items():
        if name in file.variables:
            axes.plot(*_curve(file, name, experiments), style, linewidth=1, label=legend)
    if any((line.get_ydata() > 0).any() for line in axes.lines):
        axes.set_yscale("log")
        axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=4, frameon=False, borderaxespad=0)
    axes.set_ylabel(label)
    axes.grid(alpha=0.3)


def _series_figure(file: Any, entries: list[dict[str, Any]]) -> Any:
    first_cell = [entry for entry in entries if entry["params"] == entries[0]["params"]]
    figure, experiments = figures.new_figure(10, 6), slice(len(first_cell))
    upper, lower = figure.subplots(2, sharex=True)
    norms = {"background": "C1", "analysis": "C0", "bound": "k--"}
    _draw_lines(upper, file, experiments, {f"residual_{k}": (k, v) for k, v in norms.items()}, "residual norm")
    errors = {"rmse_no_assimilation": ("no assimilation", "C7"), "rmse": ("RMSE", "C0"), "spread": ("spread", "C2")}
    _draw_lines(lower, file, experiments, errors, "RMSE and spread" if "rmse" in file.variables else "spread")
    lower.set_xlabel("step")
    diverged = sum(entry["status"] == "diverged" for entry in first_cell)
    cell = "".join(f"{key}={value}, " for key, value in entries[0]["params"].items())
    figure.suptitle(figures.plain(f"{cell}mean of {len(first_cell)} repeats, {diverged} diverged"), fontsize=10)
    return figure


def _fields(truth: np.ndarray, estimate: np.ndarray) -> list[tuple[str, np.ndarray, str, float, float]]:
    low, high, reach = truth.min(), truth.max(), 2 * truth.std() + 1e-12
    shown = np.clip(estimate, -1e30, 1e30)
    return [
        ("truth", truth, "viridis", low, high),
        ("estimate", shown, "viridis", low, high),
        ("error", shown - truth, "RdBu_r", -reach, reach),
    ]


def space_time_image(truth: np.ndarray, estimate: np.ndarray) -> np.ndarray:
    """Truth, estimate and error above one another, as RGB pixels; time runs to the right."""
    from matplotlib import colormaps

    tall, wide = max(1, 120 // truth.shape[1]), max(1, 600 // len(truth))
    strips = []
    for _, values, colours, low, high in _fields(truth, estimate):
        pixels = colormaps[colours]((values.T[::-1] - low) / (high - low + 1e-12), bytes=True)[..., :3]
        strips.append(np.pad(pixels.repeat(tall, 0).repeat(wide, 1), ((0, 6), (0, 0), (0, 0)), constant_values=255))
    return np.concatenate(strips)


def _diagnostics_figure(file: Any, entries: list[dict[str, Any]]) -> Any:
    figure = figures.new_figure(10, 6)
    axes = figure.subplot_mosaic([["truth", "ranks"], ["estimate", "chi"], ["error", "crps"]], width_ratios=[2.5, 1])
    truth = file["truth"][:]
    for name, values, colours, low, high in _fields(truth, file["estimate"][:]):
        extent = (0.5, len(truth) + 0.5, -0.5, truth.shape[1] - 0.5)
        image = axes[name].imshow(values.T, colours, aspect="auto", vmin=low, vmax=high, origin="lower", extent=extent)
        figure.colorbar(image, label=f"{name}, repeat 0", pad=0.01)
        axes[name].set(ylabel="variable", xlabel="step" if name == "error" else "")
    first_cell = [entry for entry in entries if entry["params"] == entries[0]["params"]]
    if counts := [entry["rank_histogram"] for entry in first_cell if entry["rank_histogram"]]:
        total = np.sum(counts, axis=0)
        axes["ranks"].stairs(total / max(total.sum(), 1), np.arange(len(total) + 1) - 0.5, fill=True)
    axes["ranks"].set(xlabel="rank of the truth", ylabel="share")
    _draw_lines(
        axes["chi"], file, slice(len(first_cell)), {"chi_square": ("χ²", "C0"), "observations": ("p", "k--")}, ""
    )
    _draw_lines(axes["crps"], file, slice(len(first_cell)), {"crps": ("CRPS", "C0")}, "")
    axes["crps"].set_xlabel("step")
    return figure


def draw_run(folder: Path, summary: dict[str, Any]) -> None:
    """`series.png`, and for a twin run `diagnostics.png`, of the first cell."""
    with netCDF4.Dataset(folder / "series.nc") as file:
        file.set_auto_mask(False)
        for variable in file.variables.values():
            variable.set_var_chunk_cache(2**20)
        figures.save(_series_figure(file, summary["experiments"]), folder / "series.png")
        if "truth" in file.variables and "crps" in file.variables:
            figures.save(_diagnostics_figure(file, summary["experiments"]), folder / "diagnostics.png")
