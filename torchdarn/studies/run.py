"""A whole run: its cells are split into batches, those not yet done are run, and their output is put together."""

import platform
import shlex
import shutil
import signal
import sys
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any

import torch

from torchdarn.config import composing, grid
from torchdarn.config.grid import Cell, Experiment
from torchdarn.config.launchers import Launch
from torchdarn.errors import Interrupted
from torchdarn.files import storage
from torchdarn.reporting import netcdf, plots, tables
from torchdarn.reporting.analysis_files import write_analyses
from torchdarn.reporting.command import write_report
from torchdarn.reporting.spool import Spool
from torchdarn.runs import consistency
from torchdarn.runs import folder as folders
from torchdarn.runs.log import BatchRun
from torchdarn.studies import devices
from torchdarn.studies.build import Setup
from torchdarn.studies.measured import Measured, read_file
from torchdarn.studies.source import Source
from torchdarn.studies.twin import Twin

_LARGEST_BATCH = {"cpu": 4096, "cuda": 2**20}


def _source(setup: Setup) -> Source:
    return Twin(setup) if setup.settings["observation.file"] is None else Measured(setup)


def _plan(groups: list[list[Experiment]], launch: Launch) -> list[list[int]]:
    """The experiments of each batch. Each group is put together once, so that its mistakes show before any work."""
    batches, places = [], [devices.choose(experiments, launch.job).device for experiments in groups]
    for experiments, device in zip(groups, places, strict=True):
        chosen = experiments[0].cell.settings["memory_gb"]
        with devices.held(device, launch):
            most = Setup(experiments, device).largest_batch(
                chosen * 1e9 if chosen else devices.usable_bytes(device, launch)
            )
        # Half of what fits: the estimate is rough, and a larger batch is no faster.
        count = -(-len(experiments) // max(1, most if chosen else min(most // 2, _LARGEST_BATCH[device.type])))
        cuts = [len(experiments) * part // count for part in range(count + 1)]
        batches += [[one.index for one in experiments[cuts[part] : cuts[part + 1]]] for part in range(count)]
    for experiments, device in zip(groups, places, strict=True):
        with devices.held(device, launch):
            _source(Setup(experiments[:1], device))
    return batches


def _run_batches(
    batches: list[list[Experiment]], cells: list[Cell], folder: Path, launch: Launch
) -> list[tuple[dict[str, Any], Spool]]:
    parts = []
    for number, experiments in enumerate(batches):
        name, title = f"batch_{number:03}", f"batch {number + 1}/{len(batches)}"
        own, board = folder / "checkpoints" / name, folder if len(batches) == 1 else folder / name
        if (own / "result.json").exists():
            print(f"{title} is finished already", file=sys.stderr)
        else:
            device, reason = devices.choose(experiments, launch.job)
            if experiments[0].cell.settings["device"] == "auto" and torch.cuda.is_available():
                print(f"{title} runs on {device}: {reason}", file=sys.stderr)
            with devices.held(device, launch):
                result = BatchRun(_source(Setup(experiments, device)), own, board, cells, launch).run(title)
            storage.write_json(own / "result.json", result | {"device": str(device), "device_reason": reason})
        parts.append((storage.read_json(own / "result.json"), Spool(own)))
    return parts


def _versions() -> dict[str, str]:
    found = {"python": platform.python_version()}
    for name in ("torchdarn", "torch", "numpy", "numba", "hydra-core"):
        with suppress(metadata.PackageNotFoundError):  # run from a folder, without installing
            found[name] = metadata.version(name)
    return found


def _finish(cells: list[Cell], parts: list[tuple[dict[str, Any], Spool]], folder: Path) -> None:
    results = [result for result, _ in parts]
    placed = {i: entry for result in results for i, entry in zip(result["indices"], result["experiments"], strict=True)}
    shared = {key: value for key, value in cells[0].settings.items() if all(c.settings[key] == value for c in cells)}
    summary = {
        "seconds": sum(result["seconds"] for result in results),
        "compile_seconds": sum(result["compile_seconds"] for result in results),
        "backend": "+".join(sorted({word for result in results for word in result["backend"].split("+")})),
        "kernels": sorted({kernel for result in results for kernel in result["kernels"]}),
        "device": "+".join(dict.fromkeys(result.get("device", "unknown") for result in results)),
        "device_reason": list(dict.fromkeys(result["device_reason"] for result in results if "device" in result)),
        "versions": _versions(),
        "batches": len(parts),
        "settings": shared,
        "experiments": [placed[index] for index in range(len(placed))],
    }
    netcdf.write_series(folder / "series.nc", summary, parts)
    measured = [(result, spool) for result, spool in parts if "variables" in result]
    if measured:
        settings = [cell.settings for cell in cells for _ in range(cell.settings["repeats"])]
        write_analyses(folder, [(read_file(settings[one["indices"][0]]), one, spool) for one, spool in measured])
    plots.draw_run(folder, summary, cells[0].settings)
    if len(cells) > 1:
        write_report(folder, tables.rows_of([summary]), tables.rows_of([summary], tuned_only=False))
    storage.write_json(folder / "summary.json", summary)  # last: it marks the run as finished


def _closing_text(folder: Path) -> str:
    summary = storage.read_json(folder / "summary.json")
    shown = str(folder.relative_to(Path.cwd()) if folder.is_relative_to(Path.cwd()) else folder)
    reasons = summary.get("device_reason", [])
    device = [f"device {summary['device']}" + f": {reasons[0]}" * (len(reasons) == 1)] if reasons else []
    lines = [
        tables.as_text(tables.rows_of([summary])),
        *consistency.sentences([entry.get("advice") for entry in summary["experiments"]]),
        *device,
        f"backend {summary['backend']}, {summary['seconds']:.2f} s of cycling; results in {tables.printable(shown)}",
    ]
    if summary["settings"].get("log.tensorboard", True):
        beside = Path(sys.executable).with_name("tensorboard")
        program = "tensorboard" if shutil.which("tensorboard") == str(beside) or not beside.exists() else str(beside)
        lines.append(shlex.join([program, f"--logdir={shown}", "--samples_per_plugin=scalars=20000"]))
    return "\n".join(lines)


@torch.no_grad()
def run(config: dict[str, Any], cells: list[Cell], folder: Path, launch: Launch) -> str:
    """Run, resume or recall the config in `folder`, and return the closing text."""
    if threads := config["threads"] or launch.threads:
        torch.set_num_threads(threads)
    groups, identity = grid.groups(cells), folders.identity(config, cells)
    with folders.locked(folder):
        if launch.stop_file is not None and launch.stop_file.exists():
            raise Interrupted(signal.SIGINT, "this job had not begun")
        record = folders.stored_record(folder, identity)
        if record is not None and (folder / "summary.json").exists():
            print("this run is finished already; these are its stored results", file=sys.stderr)
            return _closing_text(folder)
        if record is None:
            record = {"identity": identity, "batches": _plan(groups, launch)}
            (folder / ".hydra").mkdir(exist_ok=True)
            for name, text in launch.hydra_record.items():
                (folder / ".hydra" / name).write_text(text, encoding="utf-8")
            storage.write_json(folder / folders.RECORD, record)
        experiments = {experiment.index: experiment for group in groups for experiment in group}
        batches = [[experiments[index] for index in batch] for batch in record["batches"]]
        parts = _run_batches(batches, cells, folder, launch)
        _finish(cells, parts, folder)
        shutil.rmtree(folder / "checkpoints")
    return _closing_text(folder)


def run_overrides(overrides: list[str], folder: Path) -> dict[str, Any]:
    """What `torchdarn OVERRIDES hydra.run.dir=FOLDER` does, in this process. Returns the summary."""
    config = composing.compose(overrides)
    plain = composing.plain(config)
    run(plain, grid.cells(plain), folder, Launch(composing.record(config, overrides)))
    return storage.read_json(folder / "summary.json")
