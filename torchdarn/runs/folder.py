"""A run folder belongs to one config: it is resumed under that config, and refused under any other."""

import hashlib
import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from torchdarn.config import checks
from torchdarn.config.grid import Cell
from torchdarn.config.schema import FREE_KEYS, Settings, flatten
from torchdarn.errors import InputError
from torchdarn.files import storage

RECORD = "run.json"
_OUTPUTS = ("summary.json", "series.nc", "series.png", "analysis.nc", "analysis.csv", "diagnostics.png", "checkpoints")


def identity(config: dict[str, Any], cells: list[Cell]) -> Settings:
    """All that decides a run's numbers: its settings, and the content of its input files."""
    settings = {key: value for key, value in flatten(config).items() if key not in FREE_KEYS}
    settings["the order of grid and cases"] = [key for key in settings if key.startswith(("grid.", "cases."))]
    for path in sorted({path for cell in cells for path in checks.input_files(cell.settings).values()}):
        with path.open("rb") as file:
            settings[f"the content of {path}"] = hashlib.file_digest(file, "sha256").hexdigest()[:16]
    return json.loads(json.dumps(settings))


def stored_record(folder: Path, wanted: Settings) -> dict[str, Any] | None:
    """The record of an earlier start in this folder, once it is known to be the same run."""
    if not (folder / RECORD).exists():
        for name in _OUTPUTS:
            if (folder / name).exists():
                raise InputError(
                    f"{folder} already holds {name}, which would be overwritten; set another hydra.run.dir"
                )
        return None
    record = storage.read_json(folder / RECORD)
    stored = record["identity"]
    for key in [*stored, *wanted]:  # a key that an earlier release did not have must be left unset
        if stored.get(key) != wanted.get(key) and (key in wanted or not key.startswith("the content")):
            raise InputError(
                f"{folder} holds a run with {key}={stored.get(key)}, and this one has {wanted.get(key)}. "
                "Restore it to resume, or set another hydra.run.dir"
            )
    return record


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    folder.mkdir(parents=True, exist_ok=True)
    lock = FileLock(folder / ".lock")
    try:
        lock.acquire(timeout=0)
    except Timeout:
        raise InputError(f"{folder} is in use by another torchdarn process") from None
    try:
        yield
    finally:
        lock.release()
        if not (folder / RECORD).exists():  # refused before it began
            (folder / ".lock").unlink(missing_ok=True)
            with suppress(OSError):
                folder.rmdir()
