"""Against DAPPER, on the setting of Sakov and Oke: 1,000 cycles, float64"""

import json
import os
import statistics
import subprocess
import tempfile
from pathlib import Path

import torch

from benchmarks.common import BARE, run, show

PYTHON = Path(os.environ.get("DAPPER_PYTHON", ".venv-dapper/bin/python")).absolute()
STEPS, ROUNDS = 1000, 5


def dapper(name: str, seed: int, threads: int) -> dict[str, float]:
    arguments = [PYTHON, Path(__file__).with_name("dapper_side.py").absolute(), name, STEPS, seed, threads]
    with tempfile.TemporaryDirectory() as home:  # DAPPER makes a folder in the home directory
        environment = os.environ | {"MPLBACKEND": "agg", "HOME": home}
        done = subprocess.run(list(map(str, arguments)), env=environment, capture_output=True, text=True, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def ours(command: str, seed: int) -> dict[str, float]:
    summary = run(f"{command} steps={STEPS} seed={seed}")
    errors = [entry["rmse_analysis"] for entry in summary["experiments"]]
    return {"seconds": summary["seconds"] / len(errors), "rmse": statistics.median(errors)}


def main() -> None:
    if not PYTHON.exists():
        raise SystemExit(f"{PYTHON} is missing; make bench installs DAPPER there")
    threads = torch.get_num_threads()
    for name in ("etkf", "letkf"):
        study = f"experiment=sakov_oke_{name}"
        run(f"{study} steps=500 repeats=2")
        rounds = [
            {
                "DAPPER, 1 thread": dapper(name, seed, 1),
                f"DAPPER, {threads} threads": dapper(name, seed, threads),
                "torchdarn, 1 experiment": ours(f"{study} {BARE} repeats=1", seed),
                "torchdarn, batch 64": ours(f"{study} {BARE} repeats=64", seed),
                "torchdarn, batch 64, all diagnostics and logs": ours(f"{study} repeats=64", seed),
            }
            for seed in range(1, ROUNDS + 1)
        ]
        times, errors = (
            {side: statistics.median(one[side][key] for one in rounds) for side in rounds[0]}
            for key in ("seconds", "rmse")
        )
        peer = min(seconds for side, seconds in times.items() if side.startswith("DAPPER"))
        lines = [
            [side, f"{t / STEPS * 1e6:,.0f}", f"{errors[side]:.3f}", f"{peer / t:.1f}"] for side, t in times.items()
        ]
        show([name, "µs a cycle and experiment", "median RMSE", "times DAPPER's best"], *lines)
