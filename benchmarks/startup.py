"""Start-up and compile time, which the other sections leave out"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.common import OVERRIDES, median_seconds, show

COMMAND = [sys.executable, "-m", "torchdarn"]


def main() -> None:
    lines = [["command", "wall s", "kernel compile or load s", "cycling s"]]
    for argument in ("--help", "ensemble_size=1"):
        seconds = median_seconds(lambda a=argument: subprocess.run([*COMMAND, a], capture_output=True), 5)
        lines.append([f"torchdarn {argument}", f"{seconds:.2f}", "", ""])
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"NUMBA_CACHE_DIR": folder, "TORCHDARN_CACHE": folder}
        for caches in ("cold", "warm"):
            began, output = time.perf_counter(), Path(folder, caches)
            arguments = [*COMMAND, *OVERRIDES, f"hydra.run.dir={output}"]
            subprocess.run(arguments, env=environment, capture_output=True, check=True)
            seconds, summary = time.perf_counter() - began, json.loads((output / "summary.json").read_text())
            times = seconds, summary["compile_seconds"], summary["seconds"]
            lines.append([f"torchdarn, {caches} caches", *(f"{value:.1f}" for value in times)])
    show(*lines)
