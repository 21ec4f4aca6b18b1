"""Start-up and compile time, which the other sections leave out"""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.common import OVERRIDES, median_seconds, reach, score, show
from torchdarn.reporting.summary_json import Summary

COMMAND = [sys.executable, "-m", "torchdarn"]
ROUNDS = 7


def _seconds(command: list[str], **variables: str) -> float:
    began = time.perf_counter()
    subprocess.run(command, env=os.environ | variables, capture_output=True, check=True)
    return time.perf_counter() - began


def _run(arguments: str, caches: str) -> tuple[float, Summary]:
    with tempfile.TemporaryDirectory() as folder:
        command = [*COMMAND, *arguments.split(), *OVERRIDES, f"hydra.run.dir={folder}"]
        seconds = _seconds(command, NUMBA_CACHE_DIR=caches, TORCHDARN_CACHE=caches)
        return seconds, json.loads(Path(folder, "summary.json").read_text())


def _line(title: str, seconds: float, summary: Summary) -> list[str]:
    times = seconds, summary["compile_seconds"], summary["seconds"]
    return [title, *(f"{value:.2f}" for value in times), f"{score(summary):.3f}"]


def main() -> None:
    lines = [["command", "wall s", "kernel compile or load s", "cycling s", "RMSE"]]
    for argument in ("--help", "ensemble_size=1"):
        seconds = median_seconds(lambda a=argument: subprocess.run([*COMMAND, a], capture_output=True), 5)
        lines.append([f"torchdarn {argument}", f"{seconds:.2f}", "", "", ""])
    with tempfile.TemporaryDirectory() as caches:
        seconds, summary = _run("", caches)
        reach("torchdarn, cold caches: seconds", seconds, most=15, rmse=score(summary))
        lines += [_line("torchdarn, cold caches", seconds, summary), _line("torchdarn, warm caches", *_run("", caches))]
        # They take turns, so that a slow spell of the machine hits both.
        turns = [(_seconds([sys.executable, "-c", "import torch"]), *_run("steps=4", caches)) for _ in range(ROUNDS)]
    bare, short = (statistics.median(turn[side] for turn in turns) for side in (0, 1))
    summary = turns[-1][2]
    reach("torchdarn steps=4, warm caches: times import torch", short / bare, most=2.2, rmse=score(summary))
    lines += [_line("torchdarn steps=4, warm caches", short, summary), ["import torch", f"{bare:.2f}", "", "", ""]]
    with tempfile.TemporaryDirectory() as caches:
        lines.append(_line("torchdarn filter=guarded_map, cold caches", *_run("filter=guarded_map", caches)))
    show(*lines)
