"""Where a cell's events go: each cell is one of TensorBoard's runs, in a folder named after its settings."""

import itertools
import re
import sys
from dataclasses import dataclass
from pathlib import Path

from torchdarn.config.cells import Cell, Experiment

_MOST_RUNS = 1000  # a grid may have 100,000 cells, and each run is a folder
_LONGEST_NAME = 120  # in bytes
_EVENTS = "events.out.tfevents.torchdarn"


@dataclass(frozen=True)
class BoardRun:
    """The repeats of one cell that are in one batch."""

    cell: Cell
    path: Path
    repeats: range
    places: slice  # in the batch

    @property
    def ends_cell(self) -> bool:
        return self.repeats.stop == self.cell.settings["repeats"]

    @property
    def is_whole(self) -> bool:
        return self.repeats.start == 0 and self.ends_cell


def folder_names(cells: list[Cell]) -> list[str]:
    """Each starts with a key and has no separator, so no value can lead out of the folder."""
    names, taken = [], set()
    for number, cell in enumerate(cells):
        text = re.sub(r"[^\w.,=+-]+", "_", ",".join(f"{key}={value}" for key, value in cell.params.items()))
        name = text.encode()[:_LONGEST_NAME].decode(errors="ignore").rstrip(".")
        names.append(f"{name}~{number}" if name.casefold() in taken else name)  # some file systems ignore case
        taken.add(name.casefold())
    return names


def board_runs(folder: Path, cells: list[Cell], experiments: list[Experiment]) -> list[BoardRun]:
    """Those of one batch. `cells` are those of the whole run."""
    if len(cells) > _MOST_RUNS and experiments[0].index == 0:
        print(f"note: TensorBoard gets the first {_MOST_RUNS} of {len(cells)} cells", file=sys.stderr)
    shown, runs, place = cells[:_MOST_RUNS], [], 0
    names = dict(zip(map(id, shown), folder_names(shown), strict=True))
    for identity, group in itertools.groupby(experiments, lambda experiment: id(experiment.cell)):
        first, *others = group
        count = 1 + len(others)
        if identity in names:
            own = folder if len(cells) == 1 else folder / "cells" / names[identity]
            # A file for each batch, so that resuming cuts nothing of a finished one. They are read in name order.
            path = own / (f"{_EVENTS}.{first.repeat:09}" if first.repeat else _EVENTS)
            runs.append(
                BoardRun(first.cell, path, range(first.repeat, first.repeat + count), slice(place, place + count))
            )
        place += count
    return runs
