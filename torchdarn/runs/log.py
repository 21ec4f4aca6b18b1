"""One batch from its first step to its last, with streamed output and checkpoints."""

import gc
import sys
import time
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from tqdm import tqdm

from torchdarn.config.grid import Cell
from torchdarn.config.launchers import Launch
from torchdarn.config.schema import Settings
from torchdarn.errors import InputError
from torchdarn.files import storage
from torchdarn.reporting.board_runs import board_runs
from torchdarn.reporting.spool import Spool
from torchdarn.reporting.tensorboard import Board, Repeats
from torchdarn.runs import checkpoints, scores
from torchdarn.runs.signals import HeldSignals
from torchdarn.studies import dynamics
from torchdarn.studies.filters import settings_in_use
from torchdarn.studies.measured import Measured
from torchdarn.studies.source import Block, Source
from torchdarn.studies.twin import Twin


class BatchRun:
    def __init__(self, source: Source, folder: Path, board_folder: Path, cells: list[Cell], launch: Launch) -> None:
        """`cells` are those of the whole run."""
        self.cells, self.launch = cells, launch
        self.source, self.cycler, self.setup, self.settings = source, source.cycler, source.setup, source.settings
        self.checkpoint, self.previous = folder / "checkpoint.safetensors", folder / "checkpoint.previous.safetensors"
        self.facts: dict[str, Any] = {"seconds": 0.0, "compile_seconds": 0.0, "files": {}, "events": 0}
        self._resume()
        self.spool = Spool(folder)
        self.spool.cut_back(self.facts["files"])
        self.board = self._open_board(folder.parents[1], board_folder) if self.settings["log.tensorboard"] else None

    def _open_board(self, run_folder: Path, old_folder: Path) -> Board:
        logged = self.facts["events"]
        if isinstance(logged, int):  # the size of the batch's one event file, which was in `old_folder`
            goes_on = logged and len(self.cells) == 1 and old_folder == run_folder
            logged = {"rows": self._rows_done(), "sizes": [logged]} if goes_on else None
        runs = board_runs(run_folder, self.cells, self.setup.experiments)
        return Board(runs, self.spool, self.source.first_step, self.settings["log.experiments"], logged)

    def _rows_done(self) -> int:
        return self.cycler.step + 1 - self.source.first_step

    def _resume(self) -> None:
        path = self.checkpoint if self.checkpoint.exists() else self.previous
        if not path.exists():
            return
        try:
            tensors, self.facts = checkpoints.load(path)
        except InputError as error:
            earlier = path == self.checkpoint and self.previous.exists()
            way_out = f"go on from the last good one, {self.previous.name}" if earlier else "start this batch again"
            raise InputError(f"{error}. Delete it to {way_out}") from None
        if not self.cycler.restore(tensors, self.facts["step"]):
            print("note: this checkpoint is of an earlier release; the filter goes on as it is now", file=sys.stderr)
        self.source.restore(tensors)
        self.setup.backend.kernels_used.update(self.facts["kernels"])
        print(f"resuming at step {self.cycler.step}", file=sys.stderr)

    def _save(self) -> None:
        self.facts |= {"step": self.cycler.step, "kernels": sorted(self.setup.backend.kernels_used)}
        self.facts |= {"files": self.spool.flush(), "events": self.board.logged() if self.board else 0}
        checkpoints.save(self.checkpoint, self.cycler.state() | self.source.state(), self.facts, self.previous)

    def _write(self, block: Block) -> None:
        for name, values in block.series.items():
            self.spool.write(f"series.{name}", block.first_step - self.source.first_step, values)
        for name, (first, values) in block.fields.items():
            self.spool.write(f"field.{name}", first, values)
        for trace in block.traces:
            for name, values in ({"iteration": trace.iterations} | trace.curves).items():
                self.spool.write(f"trace.{trace.step}.{name}", 0, values)
        if self.board is not None:
            self.board.write_series(self._rows_done(), last=self.cycler.step >= self.source.last_step)
            self.board.write_traces(block.traces)

    def _segment(self, signals: HeldSignals, deadline: float) -> None:
        backend, source = self.setup.backend, self.source
        began, baseline = time.perf_counter(), getattr(source, "baseline_seconds", 0.0)
        with backend.compile_timer() as compiling:
            schedule, stop, observer = source.open(self.cycler.step)
            self.cycler.run(schedule, stop, observer, lambda: signals.pending() or time.monotonic() > deadline)
        self._write(source.close(self.cycler.step))
        apart = sum(compiling) + getattr(source, "baseline_seconds", 0.0) - baseline
        self.facts["seconds"] += time.perf_counter() - began - apart
        self.facts["compile_seconds"] += sum(compiling)

    def run(self, title: str) -> dict[str, Any]:
        """The batch's part of the summary."""
        source, interval = self.source, self.settings["checkpoint_seconds"]
        bar = tqdm(total=source.last_step, initial=self.cycler.step, desc=title, unit="step", disable=None, leave=False)
        source.on_step = lambda step: bar.update(step - bar.n)
        deadline, started = time.monotonic() + interval, "step" in self.facts
        gc.freeze()  # a full collection would walk all of torch and Numba, which takes as long as 1,000 cycles
        with bar, HeldSignals(self.launch.stop_file) as signals, ExitStack() as cleanup:
            cleanup.callback(gc.unfreeze)
            while self.cycler.step < source.last_step or not started:
                self._segment(signals, deadline)
                started = True
                if signals.pending() or time.monotonic() > deadline:
                    self._save()
                    deadline = time.monotonic() + interval
                    signals.release(f"step {self.cycler.step} is saved")
        self.spool.flush()
        return self._result()

    def _settings_in_use(self, cell: Cell) -> Settings:
        given = cell.settings
        used = {key: value for key, value in given.items() if not key.startswith("filter.")}
        used |= {"case": cell.params.get("case"), "steps": self.source.last_step}
        used |= {"ensemble_size": self.setup.members, "model.size": self.setup.size}
        used |= {"truth.noise": dynamics.true_noise(given)}
        if given["observation.assumed_variance"] is None:
            used["observation.assumed_variance"] = given["observation.variance"]
        return used | settings_in_use(self.cycler.filter, given)

    def _earlier_repeats(self) -> list[Repeats]:
        """Those of this batch's first cell: they are the last experiments of the batches before it."""
        missing = self.setup.experiments[0].repeat
        found: list[Repeats] = []
        stem, _, number = self.spool.folder.name.rpartition("_")
        while missing:
            folder = self.spool.folder.with_name(f"{stem}_{int(number) - len(found) - 1:03}")
            entries = storage.read_json(folder / "result.json")["experiments"][-missing:]
            found.append(Repeats(Spool(folder), slice(-len(entries), None), entries))
            missing -= len(entries)
        return found

    def _result(self) -> dict[str, Any]:
        source = self.source
        ranks = source.ranks.long().tolist() if isinstance(source, Twin) and self.settings["diagnostics"] else None
        rows = source.last_step + 1 - source.first_step
        skipped = self.settings["burn_in"] + 1 - source.first_step if self.settings["burn_in"] else 0
        entries = scores.summarise(self.spool, self.setup.experiments, skipped, rows, self.cycler.diverged_at.tolist())
        for place, entry in enumerate(entries):
            entry["rank_histogram"] = ranks[place] if ranks and entry["status"] == "ok" else None
        if self.board is not None:
            swept = [*self.launch.swept, *{key: None for cell in self.cells for key in cell.params}]
            self.board.write_final(entries, self._earlier_repeats(), self._settings_in_use, swept)
        result = {key: self.facts[key] for key in ("seconds", "compile_seconds")} | {
            "backend": self.setup.backend.description,
            "kernels": sorted(self.setup.backend.kernels_used),
            "first_step": source.first_step,
            "last_step": source.last_step,
            "indices": [experiment.index for experiment in self.setup.experiments],
            "experiments": entries,
        }
        return result | ({"variables": source.variables} if isinstance(source, Measured) else {})
