"""Timed runs of the product."""

import math
import statistics
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

from torchdarn.reporting.summary_json import Summary
from torchdarn.reporting.tables import align_columns, estimate
from torchdarn.studies.run import run_overrides

OVERRIDES = ["device=cpu"]
BARE = "baseline=false diagnostics=false log.tensorboard=false"
TARGETS: list[list[str]] = []


def run(command: str) -> Summary:
    """Without its pictures, which are no part of `seconds` and take longer than most of these runs."""
    no_plots, no_report = (
        mock.patch("torchdarn.reporting.plots.run_pictures.draw_run"),
        mock.patch("torchdarn.run_folder.folder.write_report"),
    )
    with tempfile.TemporaryDirectory() as folder, no_plots, no_report:
        return run_overrides([*command.split(), *OVERRIDES], Path(folder))


def medians(commands: list[str], rounds: int = 3) -> list[Summary]:
    """The run of median time for each command. They take turns, so that a slow spell of the machine hits all."""
    results = [[run(command) for command in commands] for _ in range(rounds)]
    return [sorted(own, key=lambda one: one["seconds"])[rounds // 2] for own in zip(*results, strict=True)]


def median_seconds(work: Callable[[], Any], rounds: int = 7) -> float:
    times = []
    for _ in range(rounds + 1):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return statistics.median(times[1:])


def score(summary: Summary, name: str = "rmse") -> float:
    mean = estimate(summary["experiments"], name).mean
    return float("nan") if mean is None else mean


def reach(work: str, found: float, least: float = 0, most: float = math.inf, rmse: float | None = None) -> None:
    """Keep a figure that has a target, for the closing table."""
    target, verdict = f"≥ {least:,g}" if least else f"≤ {most:,g}", "reached" if least <= found <= most else "MISSED"
    figure = f"{found:,.0f}" if found >= 100 else f"{found:.3g}"
    TARGETS.append([work, figure, target, "" if rmse is None else f"{rmse:.3f}", verdict])


def show(*lines: list[Any]) -> None:
    print(align_columns([[str(entry) for entry in line] for line in lines]), flush=True)
