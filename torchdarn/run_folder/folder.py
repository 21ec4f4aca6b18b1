"""A run folder belongs to one run: it is resumed or recalled under the same identity, and refused under any other."""

import platform
import shutil
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import asdict
from functools import partial
from importlib import metadata
from pathlib import Path
from typing import Any, Protocol

from torchdarn.config.cells import Cell, Experiment, Launch, experiments_of
from torchdarn.config.schema import Settings
from torchdarn.engine.run import Run
from torchdarn.errors import InputError, Interrupted
from torchdarn.inspection.fingerprint import Fingerprint
from torchdarn.reporting import netcdf, score_files, tables
from torchdarn.reporting.command import write_report
from torchdarn.reporting.plots import run_pictures
from torchdarn.run_folder.batch_writer import BatchWriter, batch_folder
from torchdarn.run_folder.record import Extent, Record, changed_keys, is_same_extent
from torchdarn.run_folder.same_code import check_code
from torchdarn.store import locks, storage
from torchdarn.store.spool import Spool

_RECORD = "run.json"
_STATE = "state"  # the checkpoints of a finished run on given readings, from which it can be extended
_OUTPUTS = (
    *("summary.json", "series.nc", "series.png", "diagnostics.png", "checkpoints", _STATE),
    *("analysis.nc", "analysis.csv", "result.safetensors", "scores.csv", "innovations.png"),
)
Part = tuple[dict[str, Any], Spool]  # a batch's result, and its series
OpenWriter = Callable[[Run], BatchWriter]


class Work(Protocol):
    def plan(self) -> list[list[int]]:
        """The experiments of each batch."""

    def batch(self, experiments: list[Experiment], log: OpenWriter, title: str) -> dict[str, Any]:
        """Run them into the log, and return its result."""

    def write_fields(self, path: Path, parts: list[Part]) -> None: ...

    def may_grow(self, key: str) -> bool:
        """Whether this key of the identity changes when readings are added."""

    def extents(self, last_steps: list[int] | None = None) -> list[Extent | None]:
        """Of each record that it reads, up to these steps or to the end."""

    def code(self) -> Fingerprint:
        """Of the user's functions."""

    def replayer(self) -> Callable[[], bool] | None:
        """It tells whether running them again gives the numbers in the folder."""


def _stored_record(folder: Path, identity: Settings, work: Work, key_of_folder: str) -> tuple[Record | None, bool]:
    """That of an earlier start in this folder, if it is the same run; and whether its readings have grown."""
    if not (folder / _RECORD).exists():
        for name in (name for name in _OUTPUTS if (folder / name).exists()):
            raise InputError(f"{folder} already holds {name}, which would be overwritten; set another {key_of_folder}")
        return None, False
    record = storage.read_json(folder / _RECORD)
    changed = changed_keys(record["identity"], identity)
    if fixed := [key for key in changed if not work.may_grow(key)] or (
        [] if changed and _has_grown(record, work) else list(changed)
    ):
        way_on = "Restore it to resume" + " (readings may be added only after the last one)" * work.may_grow(fixed[0])
        raise InputError(f"{folder} holds a run with {changed[fixed[0]]}. {way_on}, or set another {key_of_folder}")
    if changed and (folder / "summary.json").exists() and find_batch(folder, 0) is None:
        raise InputError(
            f"{folder} lacks its {_STATE}/, from which a longer record would go on; set another {key_of_folder}"
        )
    is_recalled = not changed and _is_finished(folder, record)
    check_code(folder, record, work.code(), is_recalled, work.replayer(), key_of_folder)
    return record, bool(changed)


def _has_grown(record: Record, work: Work) -> bool:
    stored = record.get("extents", [])
    if not (stored and all(stored)):
        return False
    found = work.extents([extent["last_step"] for extent in stored])
    return len(found) == len(stored) and all(map(is_same_extent, stored, found))


def _is_finished(folder: Path, record: Record) -> bool:
    return (folder / "summary.json").exists() and not record.get("is_extending")


def find_batch(folder: Path, number: int) -> Path | None:
    """Its checkpoint and its series, whether the run is finished or not."""
    own = batch_folder(folder, number)
    return next((path for path in (own, folder / _STATE / own.name) if path.exists()), None)


def holds_a_run(folder: Path) -> bool:
    return any((folder / name).exists() for name in (_RECORD, *_OUTPUTS))


def _can_lock(folder: Path) -> bool:
    try:
        (folder / ".lock").open("ab").close()
    except OSError:
        return False
    return True


@contextmanager
def lock(folder: Path) -> Iterator[None]:
    folder.mkdir(parents=True, exist_ok=True)
    was_held = False
    try:
        with locks.exclusive(folder):
            was_held = True
            yield
    finally:
        if was_held and not (folder / _RECORD).exists():  # refused before it began
            (folder / ".lock").unlink(missing_ok=True)
            with suppress(OSError):
                folder.rmdir()


def _versions() -> dict[str, str]:
    found = {"python": platform.python_version()}
    for name in ("torchdarn", "torch", "numpy", "numba", "hydra-core"):
        with suppress(metadata.PackageNotFoundError):  # run from a folder, without installing
            found[name] = metadata.version(name)
    return found


def _summary(cells: list[Cell], results: list[dict[str, Any]]) -> dict[str, Any]:
    placed = {i: entry for result in results for i, entry in zip(result["indices"], result["experiments"], strict=True)}
    shared = {key: own for key, own in cells[0].settings.items() if all(c.settings.get(key) == own for c in cells)}
    return {
        "experiments": [placed[index] for index in range(len(placed))],  # first, since a reader looks for the scores
        "seconds": sum(result["seconds"] for result in results),
        "compile_seconds": sum(result["compile_seconds"] for result in results),
        "backend": "+".join(sorted({word for result in results for word in result["backend"].split("+")})),
        "kernels": sorted({kernel for result in results for kernel in result["kernels"]}),
        "device": "+".join(dict.fromkeys(result.get("device", "unknown") for result in results)),
        "device_reason": list(dict.fromkeys(one["device_reason"] for one in results if "device_reason" in one)),
        "versions": _versions(),
        "batches": len(results),
        "settings": shared,
    }


def _finish(folder: Path, cells: list[Cell], parts: list[Part], work: Work, record: Record) -> None:
    summary = _summary(cells, [result for result, _ in parts])
    netcdf.write_series(folder / "series.nc", summary, parts)
    work.write_fields(folder, parts)
    score_files.write_scores(folder, parts)
    run_pictures.draw_run(folder, summary, cells[0].settings, parts[0][0].get("map_captions"))
    if len(cells) > 1:
        write_report(folder, tables.rows_of([summary]), tables.rows_of([summary], tuned_only=False))
    storage.write_json(folder / "summary.json", summary)  # last: it marks the run as finished
    if record.pop("is_extending", False):
        storage.write_json(folder / _RECORD, record)
    if not any(record.get("extents", ())):
        shutil.rmtree(folder / "checkpoints")
        return
    for path in folder.glob("checkpoints/*/checkpoint.previous.safetensors"):
        path.unlink()
    (folder / "checkpoints").rename(folder / _STATE)


def complete(
    folder: Path, identity: Settings, cells: list[Cell], launch: Launch, work: Work, key_of_folder: str
) -> bool:
    """Run the batches that are not done, and put their output together. Returns False if the run was finished."""
    is_read_only = (folder / "summary.json").exists() and not _can_lock(folder)
    with nullcontext() if is_read_only else lock(folder):
        if launch.stop_file is not None and launch.stop_file.exists():
            raise Interrupted(signal.SIGINT, "this job had not begun")
        record, has_grown = _stored_record(folder, identity, work, key_of_folder)
        if record is not None and not has_grown and _is_finished(folder, record):
            return False
        if record is None:
            record = {
                "identity": identity,
                "batches": work.plan(),
                "extents": work.extents(),
                "code": asdict(work.code()),
            }
            for name, text in launch.hydra_record.items():
                (folder / ".hydra").mkdir(exist_ok=True)
                (folder / ".hydra" / name).write_text(text, encoding="utf-8")
        elif has_grown:  # the old results stay until longer ones replace them
            record |= {"identity": identity, "extents": work.extents(), "is_extending": True}
            record["extension"] = record.get("extension", 0) + 1
        storage.write_json(folder / _RECORD, record)
        if (folder / _STATE).exists():
            (folder / _STATE).rename(folder / "checkpoints")
        experiments, parts = experiments_of(cells), []
        for number, indices in enumerate(record["batches"]):
            path, title = batch_folder(folder, number) / "result.json", f"batch {number + 1}/{len(record['batches'])}"
            if path.exists() and storage.read_json(path).get("extension", 0) == record.get("extension", 0):
                print(f"{title} is finished already", file=sys.stderr)
            else:
                own = [experiments[index] for index in indices]
                log = partial(BatchWriter, experiments=own, folder=folder, number=number, cells=cells, launch=launch)
                storage.write_json(path, work.batch(own, log, title) | {"extension": record.get("extension", 0)})
            parts.append((storage.read_json(path), Spool(path.parent)))
        _finish(folder, cells, parts, work, record)
    return True
