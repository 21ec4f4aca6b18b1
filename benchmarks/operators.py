"""guarded_map with a user's elementwise operator and with the built-in one: m = 16,000, the first 10 cycles, cold"""

import time

import numpy as np
from torch import Tensor

from benchmarks.common import BARE, reach, run, score, show
from torchdarn.reporting.summary_json import Summary


def in_torch(states: Tensor) -> Tensor:
    return states[..., ::2] ** 3 / 5


def in_numpy(states: np.ndarray) -> np.ndarray:
    sensed = np.asarray(states)[..., ::2]
    return sensed * sensed * sensed / 5


def _timed(command: str) -> tuple[float, Summary]:
    """With the start of the run, where the operator's pattern and locations are found."""
    began, summary = time.perf_counter(), run(command)
    return time.perf_counter() - began, summary


def main() -> None:
    users = "observation=custom observation.function=benchmarks.operators."
    cases = {"built in": "", "a user's, in torch": f"{users}in_torch", "a user's, in NumPy": f"{users}in_numpy"}
    command = f"filter=guarded_map model.size=16000 repeats=1 {BARE}"
    run(f"{command} steps=4")  # for the kernels and the climatology
    rounds = [[_timed(f"{command} steps=40 {own}") for own in cases.values()] for _ in range(3)]
    found = [sorted(own, key=lambda one: one[0])[1] for own in zip(*rounds, strict=True)]
    lines = [["operator", "s in all", "s a cycle", "RMSE", "times the built-in's cycling", "and its whole"]]
    for name, (seconds, summary) in zip(cases, found, strict=True):
        ratios = summary["seconds"] / found[0][1]["seconds"], seconds / found[0][0]
        lines.append([name, *(f"{own:.2f}" for own in (seconds, summary["seconds"] / 10, score(summary), *ratios))])
        if cases[name]:
            reach(f"m = 16,000, {name}: times the built-in operator's time", max(ratios), most=2, rmse=score(summary))
    show(*lines)
