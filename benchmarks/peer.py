"""Against DAPPER, on the setting of Sakov and Oke: 1,000 cycles, float64"""

import json
import os
import statistics
import subprocess
import tempfile
from pathlib import Path

import torch

from benchmarks.common import BARE, reach, run, show

PYTHON = Path(os.environ.get("DAPPER_PYTHON", ".venv-dapper/bin/python")).absolute()
STEPS = 1000
ROUNDS = {"etkf": 5, "letkf": 1}  # DAPPER's LETKF takes 7 s, and has no target
# The ETKF's setting and its start, with guarded_map's own defaults.
GUARDED = "experiment=sakov_oke_etkf filter=guarded_map filter.inflation=null filter.rotate=null"
TARGETS = {"etkf, 1 experiment": 8, "etkf, batch 64": 70, "guarded_map, batch 64": 20}
Figures = dict[str, float]


def dapper(name: str, seed: int) -> dict[str, Figures]:
    threads = sorted({1, torch.get_num_threads()})
    arguments = [PYTHON, Path(__file__).with_name("dapper_side.py").absolute(), name, STEPS, seed, *threads]
    with tempfile.TemporaryDirectory() as home:  # DAPPER makes a folder in the home directory
        environment = os.environ | {"MPLBACKEND": "agg", "HOME": home}
        done = subprocess.run(list(map(str, arguments)), env=environment, capture_output=True, text=True, check=True)
    return {f"DAPPER, threads: {count}": own for count, own in json.loads(done.stdout.splitlines()[-1]).items()}


def ours(command: str, seed: int) -> Figures:
    summary = run(f"{command} steps={STEPS} seed={seed}")
    errors = [entry["rmse_analysis"] for entry in summary["experiments"]]
    return {"seconds": summary["seconds"] / len(errors), "rmse": statistics.median(errors)}


def one_round(name: str, seed: int) -> dict[str, Figures]:
    study = f"experiment=sakov_oke_{name}"
    commands = {
        f"{name}, 1 experiment": f"{study} {BARE} repeats=1",
        f"{name}, batch 64": f"{study} {BARE} repeats=64",
    }
    if seed == 1:
        commands[f"{name}, batch 64, all diagnostics and logs"] = f"{study} repeats=64"
    if name == "etkf":
        commands["guarded_map, batch 64"] = f"{GUARDED} {BARE} repeats=64"
    return dapper(name, seed) | {side: ours(command, seed) for side, command in commands.items()}


def main() -> None:
    if not PYTHON.exists():
        raise SystemExit(f"{PYTHON} is missing; make bench installs DAPPER there")
    for name, count in ROUNDS.items():
        run(f"experiment=sakov_oke_{name} {BARE} steps=500 repeats=2")
        rounds = [one_round(name, seed) for seed in range(1, count + 1)]
        times, errors = (
            {side: statistics.median(one[side][key] for one in rounds if side in one) for side in rounds[0]}
            for key in ("seconds", "rmse")
        )
        peer = min(seconds for side, seconds in times.items() if side.startswith("DAPPER"))
        lines = [
            [side, f"{t / STEPS * 1e6:,.0f}", f"{errors[side]:.3f}", f"{peer / t:.1f}"] for side, t in times.items()
        ]
        show([name, "µs a cycle and experiment", "median RMSE", "times DAPPER's best"], *lines)
        for side in (side for side in TARGETS if side in times):
            work = f"Sakov and Oke, {side}: times the speed of DAPPER's ETKF"
            reach(work, peer / times[side], least=TARGETS[side], rmse=errors[side])
