"""The output of a batch on disk: streamed series, TensorBoard's events and checkpoints."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from torchdarn.config.cells import Cell, Experiment, Launch
from torchdarn.config.schema import Settings
from torchdarn.engine.run import Block, Run
from torchdarn.engine.sources import Given
from torchdarn.errors import InputError
from torchdarn.filters.settings import settings_in_use
from torchdarn.observations.record import Observations, time_axis
from torchdarn.process.signals import HeldSignals
from torchdarn.recording import summary
from torchdarn.reporting.plots import maps
from torchdarn.reporting.tensorboard.board import Board, Repeats
from torchdarn.reporting.tensorboard.board_runs import board_runs
from torchdarn.run_folder import verification
from torchdarn.store import checkpoints, storage
from torchdarn.store.spool import Spool

_SLOW_SAVE = 0.2  # seconds


def batch_folder(folder: Path, number: int) -> Path:
    return folder / "checkpoints" / f"batch_{number:03}"


def pause_after(saving: float, asked: float) -> float:
    """Seconds to the next checkpoint. One that is slow to write waits longer, and so takes 2 % of the time at most."""
    return max(asked, 50 * saving) if saving > _SLOW_SAVE and asked else asked


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.double().cpu().numpy()


class BatchWriter:
    """Of batch `number` of the run in `folder`, which has these `cells`. A checkpoint there is resumed."""

    by_step = True

    def __init__(
        self, run: Run, experiments: list[Experiment], folder: Path, number: int, cells: list[Cell], launch: Launch
    ) -> None:
        self.run, self.experiments, self.settings = run, experiments, experiments[0].cell.settings
        self.folder, self.number, self.cells, self.launch = folder, number, cells, launch
        self.backend, own = run.cycler.context.backend, batch_folder(folder, number)
        self.checkpoint, self.previous = own / "checkpoint.safetensors", own / "checkpoint.previous.safetensors"
        self.facts: dict[str, Any] = {"seconds": 0.0, "compile_seconds": 0.0, "files": {}, "events": 0}
        self._resume()
        self.spool = Spool(own)
        self.spool.cut_back(self.facts["files"])
        self.board = self._open_board() if self.settings["log.tensorboard"] else None
        self._signals, self._deadline = (
            HeldSignals(launch.stop_file),
            time.monotonic() + self.settings["checkpoint_seconds"],
        )

    @property
    def _rows_done(self) -> int:
        return self.run.done + 1 - self.run.source.first_step

    def _open_board(self) -> Board:
        logged = self.facts["events"]
        if isinstance(logged, int):  # the size of the batch's one event file, which only a lone batch goes on with
            alone = len(self.cells) == 1 and len(self.experiments) == self.settings["repeats"]
            logged = {"rows": self._rows_done, "sizes": [logged]} if logged and alone else None
        runs = board_runs(self.folder, self.cells, self.experiments)
        return Board(runs, self.spool, self.run.source.first_step, self.settings["log.experiments"], logged)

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
        if not self.run.restore(tensors, self.facts["step"]):
            print("note: this checkpoint is of an earlier release; the filter goes on as it is now", file=sys.stderr)
        self.backend.kernels_used.update(self.facts["kernels"])
        if (self.folder / "summary.json").exists():  # a run that is extended each day would collect a trace each day
            self.run.trace_steps.clear()
        print(f"resuming at step {self.run.done}", file=sys.stderr)

    def save(self) -> None:
        self.facts |= {"step": self.run.done, "kernels": sorted(self.backend.kernels_used)}
        self.facts |= {"files": self.spool.flush(), "events": self.board.logged() if self.board else 0}
        checkpoints.save(self.checkpoint, self.run.state(), self.facts, self.previous)

    def take(self, block: Block) -> None:
        for name, values in block.series.items():
            self.spool.write(f"series.{name}", block.first_step - self.run.source.first_step, _array(values.mT))
        for name, (first, values) in block.fields.items():
            self.spool.write(f"field.{name}", first, _array(values))
        for name, array in block.maps.items():
            self.spool.write(f"map.{name}", 0, array)
        for trace in block.traces:
            for name, curve in ({"iteration": trace.iterations} | trace.curves).items():
                self.spool.write(f"trace.{trace.step}.{name}", 0, curve)
        if self.board is not None:
            self.board.write_series(self._rows_done, last=self.run.done >= self.run.source.last_step)
            self.board.write_traces(block.traces)

    def open(self) -> HeldSignals:
        return self._signals

    def wants_pause(self) -> bool:
        return self._signals.pending() or time.monotonic() > self._deadline

    def _clock(self) -> float:
        """It stands still during the run without assimilation."""
        return time.perf_counter() - (0 if self.run.scorer is None else self.run.scorer.baseline_seconds)

    @contextmanager
    def timing(self) -> Iterator[None]:
        """And a checkpoint afterwards, if one is due."""
        began = self._clock()
        with self.backend.compile_timer() as compiling:
            yield
        self.facts["seconds"] += self._clock() - began - sum(compiling)
        self.facts["compile_seconds"] += sum(compiling)
        if self.wants_pause():
            began = time.monotonic()
            self.save()
            self._deadline = time.monotonic() + pause_after(
                time.monotonic() - began, self.settings["checkpoint_seconds"]
            )
            self._signals.release(f"step {self.run.done} is saved")

    def _settings_in_use(self, cell: Cell) -> Settings:
        given, members = cell.settings, self.run.cycler.context.first_ensemble.shape[1]
        used = {key: value for key, value in given.items() if not key.startswith("filter.")}
        used |= {key: given[key] for key in ("filter.name", "filter.function")}
        used |= {"case": cell.params.get("case"), "steps": self.run.source.last_step}
        used |= {"ensemble_size": members, "model.size": self.run.size}
        for key, default in (("truth.noise", "model.noise"), ("observation.assumed_variance", "observation.variance")):
            used[key] = given[default] if given[key] is None else given[key]
        in_use = settings_in_use(self.run.cycler.filter, self.run.cycler.context.layout)
        for name, value in in_use.items():  # a tensor holds all cells' values
            used[f"filter.{name}"] = value if isinstance(value, int | float | str) else given.get(f"filter.{name}")
        return used

    def _earlier_repeats(self) -> list[Repeats]:
        """Those of this batch's first cell: they are the last experiments of the batches before it."""
        missing = self.experiments[0].repeat
        found: list[Repeats] = []
        while missing:
            folder = batch_folder(self.folder, self.number - len(found) - 1)
            entries = storage.read_json(folder / "result.json")["experiments"][-missing:]
            found.append(Repeats(Spool(folder), slice(-len(entries), None), entries))
            missing -= len(entries)
        return found

    def _entries(self) -> list[dict[str, Any]]:
        run, plan = self.run, self.run.description.plan
        skipped = plan.burn_in + 1 - run.source.first_step if plan.burn_in else 0
        entries = summary.summarise(
            self.spool, self.experiments, skipped, self._rows_done, run.cycler.diverged_at.tolist()
        )
        ranks = run.scorer.ranks.long().tolist() if run.scorer is not None and plan.diagnostics else None
        means, spreads = (part[:, run.size :].tolist() for part in run.cycler.whole_estimate()[:2])
        scored = "smoother_rmse" in self.spool.names("field")
        smoothed = np.ma.masked_invalid(self.spool.read("field.smoother_rmse")).mean(0).tolist() if scored else None
        for place, entry in enumerate(entries):
            entry["failure"] = run.cycler.failures.sentence(place)
            if run.description.failed_share is not None:
                entry["replaced_members"] = run.cycler.failures.count_replaced(place)
            if smoothed is not None:
                entry["rmse_smoothed"] = smoothed[place] if entry["status"] == "ok" else None
            entry["rank_histogram"] = ranks[place] if ranks and entry["status"] == "ok" else None
            for name, mean, spread in zip(run.description.parameters, means[place], spreads[place], strict=True):
                entry |= {f"parameter_{name}_mean": mean, f"parameter_{name}_spread": spread}
        return entries

    def _map_captions(self) -> maps.Captions:
        given, found, times = self.run.description, maps.Maps.in_spool(self.spool), {}
        if found is not None and isinstance(given.observations, Observations):
            labels = time_axis(given.observations)[1]
            if labels.dtype.kind in "MO":
                dates = np.datetime_as_string(labels, "auto") if labels.dtype.kind == "M" else labels
                own = zip(given.observations.steps, dates, strict=True)
                times = {str(step): str(date).removesuffix(" 00:00:00") for step, date in own if step in found.steps}
        return {"fields": [] if given.fields is None else given.fields.map_captions(), "times": times}

    def close(self) -> dict[str, Any]:
        """The batch's part of the summary."""
        if isinstance(self.run.source, Given):  # a longer record goes on from here
            self.save()
        self.spool.flush()
        entries, picture = self._entries(), self.folder / "innovations.png" if self.number == 0 else None
        verified = verification.verify(self.run, self.spool, entries, self.experiments[0].cell, picture)
        captions = self._map_captions()
        if self.board is not None:
            self.board.write_pictures(captions)
            swept = [*self.launch.swept, *{key: None for cell in self.cells for key in cell.params}]
            self.board.write_final(entries, self._earlier_repeats(), self._settings_in_use, swept)
        return (
            verified
            | {key: self.facts[key] for key in ("seconds", "compile_seconds")}
            | {
                "backend": self.backend.description,
                "kernels": sorted(self.backend.kernels_used),
                "device": str(self.run.cycler.ensemble.device),
                "first_step": self.run.source.first_step,
                "last_step": self.run.source.last_step,
                "indices": [experiment.index for experiment in self.experiments],
                "experiments": entries,
                "map_captions": captions,
            }
        )
