"""What a batch shows in TensorBoard."""

import itertools
import math
import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypedDict

import numpy as np

from torchdarn.config.cells import Cell
from torchdarn.config.schema import Settings
from torchdarn.reporting.plots import maps, space_time, words
from torchdarn.reporting.summary_json import Entry
from torchdarn.reporting.tensorboard import events, hparams, summaries
from torchdarn.reporting.tensorboard.board_runs import BoardRun
from torchdarn.store.spool import Spool

_NOT_SHOWN = ("rmse_climatology", "observations", "log_likelihood")
_BRIEF = ("rmse", "rmse_analysis", "spread_analysis", "iterations", "diverged")
_SCORES = (*_BRIEF, "within_bound", "crps", "chi_square", "inflation", "half_width", "model_runs")
_PAUSE = 50  # times the length of the last write: writing often takes at most 2 % of the time
_CELLS_AT_ONCE = 32

_Curves = dict[str, np.ndarray]  # [step, cell], NaN where there is no value


class Logged(TypedDict):
    """How far a board has got, as a checkpoint keeps it."""

    rows: int  # of the spool
    sizes: list[int]  # of the event files, in bytes


@dataclass(frozen=True)
class Trace:
    """The iterations of the first experiment's analysis at one step."""

    step: int
    iterations: np.ndarray
    curves: dict[str, np.ndarray]


@dataclass(frozen=True)
class Repeats:
    """The results of some of a cell's repeats."""

    spool: Spool
    places: slice
    entries: list[Entry]


def _means(series: dict[str, np.ndarray]) -> _Curves:
    """From `[step, cell, repeat]`, over the repeats that are still running."""
    curves = {}
    for name, values in series.items():
        known = ~np.isnan(values)
        with np.errstate(all="ignore"):  # the mean of no values
            counts = np.einsum("scr->sc", known, dtype=float)
            curves[f"mean/{name}"] = np.einsum("scr->sc", np.where(known, values, 0)) / counts
        if name == "spread" and "rmse" in series:  # a truth may be known at the observation times only
            curves["mean/diverged_share"] = 1 - counts / values.shape[-1]
    return curves


def _append_curves(files: list[events.EventFile], first_step: int, curves: _Curves) -> None:
    """The records of all cells are made together, and curves with the same steps share them."""
    together: dict[bytes, tuple[np.ndarray, dict[str, np.ndarray]]] = {}
    for tag, curve in curves.items():
        known = ~np.isnan(curve.T)
        if known.any():
            together.setdefault(known.tobytes(), (known, {}))[1][tag] = curve.T[known]
    pieces: list[list[memoryview]] = [[] for _ in files]
    for known, values in together.values():
        records = memoryview(events.scalar_records(first_step + np.nonzero(known)[1], values))
        cuts = np.cumsum([0, *known.sum(1)]) * (len(records) // known.sum())
        for place, own in enumerate(pieces):
            own.append(records[cuts[place] : cuts[place + 1]])
    for file, own in zip(files, pieces, strict=True):
        file.append(b"".join(own))


def _scores(entries: list[Entry]) -> dict[str, float]:
    means = {"diverged": float(sum(entry["status"] == "diverged" for entry in entries))}
    for name in _SCORES:
        if values := [entry[name] for entry in entries if entry.get(name) is not None and math.isfinite(entry[name])]:
            means[name] = statistics.fmean(values)
    # HParams shows the five tags whose names come first.
    brief = _BRIEF if any(entry.get("rmse_climatology") is not None for entry in entries) else (*_BRIEF, "chi_square")
    scores = {f"brief/{name}": means[name] for name in brief if name in means}
    return scores | {f"final/{name}": mean for name, mean in means.items()}


class Board:
    """The curves are copied from the spool, so they may lag behind it. `logged` is what a checkpoint kept."""

    def __init__(
        self, runs: list[BoardRun], spool: Spool, first_step: int, singles: int, logged: Logged | None
    ) -> None:
        self.runs, self.spool, self.first_step, self.singles = runs, spool, first_step, singles
        self.rows: int = logged["rows"] if logged else 0
        sizes = logged["sizes"] if logged else [0] * len(runs)
        self.files = [events.EventFile(run.path, size) for run, size in zip(runs, sizes, strict=True)]
        # The traces and the picture are of the batch's first experiment.
        self.shows_first = bool(runs) and runs[0].places.start == 0 and runs[0].repeats.start == 0
        self._next_write = 0.0

    def logged(self) -> Logged:
        return {"rows": self.rows, "sizes": [file.size for file in self.files]}

    def write_series(self, rows: int, last: bool) -> None:
        """Each whole cell's means up to this row of the spool, and the first cell's first repeats by themselves."""
        began = time.monotonic()
        if not self.runs or (began < self._next_write and not last):
            return
        whole = [(run, file) for run, file in zip(self.runs, self.files, strict=True) if run.is_whole]
        alike = [list(same) for _, same in itertools.groupby(whole, lambda pair: len(pair[0].repeats))]
        groups = [
            same[start : start + _CELLS_AT_ONCE] for same in alike for start in range(0, len(same), _CELLS_AT_ONCE)
        ]
        for row, every in self.spool.blocks("series", self.rows, rows):
            series = {name: values for name, values in every.items() if name not in _NOT_SHOWN}
            for group in groups:
                runs, files = zip(*group, strict=True)
                places = np.array([range(run.places.start, run.places.stop) for run in runs])
                means = _means({name: values.take(places, axis=1) for name, values in series.items()})
                _append_curves(list(files), self.first_step + row, means)
            self._write_singles(self.first_step + row, series)
        self.rows, self._next_write = rows, began + _PAUSE * (time.monotonic() - began)

    def _write_singles(self, first_step: int, series: dict[str, np.ndarray]) -> None:
        run = self.runs[0]
        if run.cell.settings["repeats"] > 1:
            repeats = range(run.repeats.start, min(run.repeats.stop, self.singles))
            curves = {
                f"experiment_{repeat}/{name}": values[:, place, None]
                for place, repeat in enumerate(repeats, start=run.places.start)
                for name, values in series.items()
            }
            _append_curves(self.files[:1], first_step, curves)

    def write_traces(self, traces: list[Trace]) -> None:
        for trace in traces if self.shows_first else ():
            curves = {f"iterations_at_step_{trace.step}/{name}": curve for name, curve in trace.curves.items()}
            self.files[0].append(events.scalar_records(trace.iterations, curves))

    def _write_split_means(self, file: events.EventFile, parts: list[Repeats]) -> None:
        names = {name for part in parts for name in part.spool.names("series") if name not in _NOT_SHOWN}
        for row in range(0, self.rows, 1024):
            count, series = min(1024, self.rows - row), {}
            for name in sorted(names):
                own = [
                    part.spool.read(f"series.{name}", row, row + count)[:, part.places]
                    if name in part.spool.names("series")  # a batch that diverged at once lacks some
                    else np.full((count, len(part.entries)), np.nan)
                    for part in parts
                ]
                series[name] = np.concatenate(own, axis=1)[:, None]
            _append_curves([file], self.first_step + row, _means(series))

    def write_pictures(self, captions: maps.Captions) -> None:
        if not self.shows_first:
            return
        norms = [f"mean/residual_{name}" for name in ("background", "analysis", "bound")]
        layout = {"Residual norms": norms, "Error and spread": ["mean/rmse$", "mean/spread"]}
        file, cell = self.files[0], self.runs[0].cell
        file.append(events.record(summary=summaries.charts("Mean over the repeats", layout)))
        heading = words.heading(cell.params | cell.settings, tuple(cell.params))
        if (found := maps.Maps.in_spool(self.spool)) is not None:
            file.append(events.record(summary=summaries.image("maps", maps.image(found, heading, captions))))
        elif "truth" in self.spool.names("field"):
            picture = space_time.image(self.spool.read("field.truth"), self.spool.read("field.estimate"), heading)
            file.append(events.record(summary=summaries.image("truth_estimate_error", picture)))

    def write_final(
        self, entries: list[Entry], earlier: list[Repeats], in_use: Callable[[Cell], Settings], swept: list[str]
    ) -> None:
        """The settings and scores of each cell that ends in this batch. `earlier` is the rest of its first cell."""
        for run, file in zip(self.runs, self.files, strict=True):
            if not run.ends_cell:
                continue
            parts = [Repeats(self.spool, run.places, entries[run.places])]
            if not run.is_whole:
                parts += earlier
                self._write_split_means(file, parts)
            own = [entry for part in parts for entry in part.entries]
            row = hparams.summaries(hparams.columns(in_use(run.cell), swept))
            records = [events.record(summary=summary) for summary in row]
            records.append(events.scalar_record(_scores(own)))
            if counts := [entry["rank_histogram"] for entry in own if entry["rank_histogram"]]:
                shares = np.sum(counts, axis=0) / max(np.sum(counts), 1)
                records.append(events.scalar_records(np.arange(len(shares)), {"final/rank_histogram": shares}))
            file.append(b"".join(records))
