"""Timed runs of the product."""

import statistics
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from torchdarn.reporting.tables import aligned, estimate
from torchdarn.studies.run import run_overrides

OVERRIDES = ["device=cpu"]
BARE = "baseline=false diagnostics=false log.tensorboard=false"
Summary = dict[str, Any]


def run(command: str) -> Summary:
    with tempfile.TemporaryDirectory() as folder:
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


def show(*lines: list[Any]) -> None:
    print(aligned([[str(entry) for entry in line] for line in lines]), flush=True)
