"""The records that a run folder is made of. They need neither Hydra nor torch."""

from dataclasses import dataclass, field
from pathlib import Path

from torchdarn.config.schema import Settings


@dataclass(frozen=True)
class Cell:
    params: Settings  # what sets it apart: its case and its grid values
    settings: Settings


@dataclass(frozen=True)
class Experiment:
    cell: Cell
    repeat: int
    index: int  # its place in the run's results


@dataclass(frozen=True)
class Launch:
    """How the job was started."""

    hydra_record: dict[str, str] = field(default_factory=dict)
    threads: int | None = None  # its share of the cores, under a parallel launcher
    job: int = 0
    neighbours: int = 1  # the jobs that may share the machine's memory, itself included
    swept: tuple[str, ...] = ()  # the keys and groups that differ between the jobs of its multirun
    stop_file: Path | None = None  # appears when its multirun is stopped


def experiments_of(cells: list[Cell]) -> list[Experiment]:
    pairs = ((cell, repeat) for cell in cells for repeat in range(cell.settings["repeats"]))
    return [Experiment(cell, repeat, index) for index, (cell, repeat) in enumerate(pairs)]
