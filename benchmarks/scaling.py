"""Growth with the state, the batch and the length of the run"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.common import BARE, OVERRIDES, medians, score, show
from torchdarn.reporting.summary_json import Summary


def in_own_process(command: str, folder: str | None = None) -> tuple[Summary, float]:
    """The summary, and the peak resident memory in MB."""
    # The child's own peak: that from wait4 would start at the size of this process, from which it is forked.
    program = (
        "import re, sys; from torchdarn.cli import main; main(); "
        "print(re.search(r'VmHWM:\\s*(\\d+)', open('/proc/self/status').read())[1])"
    )
    with tempfile.TemporaryDirectory() as temporary:
        folder = folder or temporary
        arguments = [sys.executable, "-c", program, *command.split(), *OVERRIDES, f"hydra.run.dir={folder}"]
        done = subprocess.run(arguments, capture_output=True, text=True, check=True)
        return json.loads(Path(folder, "summary.json").read_text()), int(done.stdout.split()[-1]) * 1024 / 1e6


def _state() -> None:
    # The LETKF overflows from a cold start on cubic observations, and a run that has diverged costs nothing.
    cases = {"letkf": ("initial.near_truth=true filter.inflation=1.1", 80, 40), "guarded_map": ("", 400, 300)}
    for name, (setting, steps, burn_in) in cases.items():
        command = f"filter={name} {setting} {BARE} steps={steps} burn_in={burn_in}"
        in_own_process(f"filter={name} {BARE} model.size=4000 steps=8 repeats=1")  # compile first
        sizes = {40: 16, 4000: 1, 40000: 1}
        commands = [f"{command} model.size={size} repeats={count}" for size, count in sizes.items()]
        results = dict(zip(sizes, map(in_own_process, commands), strict=True))
        lines = [
            [size, f"{one['seconds'] / (steps / 4) / sizes[size] * 1e3:.1f}", f"{peak:.0f}", f"{score(one):.3f}"]
            for size, (one, peak) in results.items()
        ]
        show([f"{name}: m", "ms a cycle", "peak MB", "settled RMSE"], *lines)
        (small, floor), (middle, middle_peak), (large, peak) = results.values()
        print(
            f"4,000 to 40,000: time {large['seconds'] / middle['seconds']:.1f}×, memory {peak / middle_peak:.1f}× "
            f"({(peak - floor) / (middle_peak - floor):.1f}× over that of m = 40); "
            f"RMSE at 40,000 is {score(large) / score(small):.2f}× that at 40"
        )


def main() -> None:
    _state()
    for setting in ("filter=ietkf_rn steps=40", "filter=guarded_map steps=200", "experiment=sakov_oke_etkf steps=404"):
        few, many = medians([f"{setting} repeats={repeats}" for repeats in (64, 640)])
        print(f"{setting}: 640 repeats take {many['seconds'] / few['seconds']:.1f}× the time of 64")
    short, long = (in_own_process(f"filter=etkf observation=linear repeats=64 steps={n}")[1] for n in (5000, 50000))
    print(f"50,000 steps take {long / short:.2f}× the memory of 5,000 ({long:.0f} and {short:.0f} MB)")
