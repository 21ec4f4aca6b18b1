"""Seconds of cycling on shared cores, against one run alone"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.common import OVERRIDES, show
from torchdarn.config.schema import CONFIG_FOLDER

# The runs wait for one another, so that they cycle at the same time.
PROGRAM = """
import sys, tempfile
from pathlib import Path
from torchdarn.experiments.run import run_overrides
run_overrides([*sys.argv[2:], "steps=8"], Path(tempfile.mkdtemp(dir=sys.argv[1])))
print(flush=True)
input()
run_overrides(sys.argv[2:], Path(sys.argv[1], "timed"))
"""
NONLINEAR = ("ietkf_rn", "ietkf_rn_const", "guarded_map", "lm_enrml")


def slowest(overrides: list[str], runs: int) -> float:
    with tempfile.TemporaryDirectory() as root:
        folders = [tempfile.mkdtemp(dir=root) for _ in range(runs)]
        commands = [[sys.executable, "-c", PROGRAM, folder, *overrides, *OVERRIDES] for folder in folders]
        processes = [subprocess.Popen(one, stdin=subprocess.PIPE, stdout=subprocess.PIPE) for one in commands]
        for process in processes:
            process.stdout.readline()
        for process in processes:
            process.stdin.write(b"\n")
            process.stdin.close()
        assert [process.wait() for process in processes] == [0] * runs
        return max(json.loads(Path(folder, "timed/summary.json").read_text())["seconds"] for folder in folders)


def beside_a_busy_process(overrides: list[str]) -> float:
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as busy:
        try:
            return slowest(overrides, 1)
        finally:
            busy.kill()


def main() -> None:
    lines = [["filter", "alone, s", "two at once", "beside a busy process"]]
    for name in sorted(path.stem for path in (CONFIG_FOLDER / "filter").glob("*.yaml")):
        overrides = [f"filter={name}", *["observation=linear"] * (name not in NONLINEAR)]
        alone = slowest(overrides, 1)
        shared = slowest(overrides, 2), beside_a_busy_process(overrides)
        lines.append([name, f"{alone:.2f}", *(f"{seconds / alone:.2f}x" for seconds in shared)])
    show(*lines)
