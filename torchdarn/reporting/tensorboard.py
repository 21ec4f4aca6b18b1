"""What a batch shows in TensorBoard."""

import os
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from torchdarn.config.grid import Experiment
from torchdarn.reporting import events, space_time, tables, words
from torchdarn.reporting.spool import Spool

_NOT_SHOWN = ("rmse_climatology", "observations", "log_likelihood")
_SCORES = ("rmse", "rmse_analysis", "spread_analysis", "iterations", "within_bound", "crps", "chi_square")
_HPARAMS = (
    *("filter.name", "observation.name", "model.name", "ensemble_size", "steps", "repeats", "seed", "model.size"),
    *("model.forcing", "observation.every", "observation.stride", "observation.variance"),
    *("filter.inflation", "filter.localization", "filter.beta", "filter.max_iterations", "filter.jacobian"),
)
_MOST_CELL_RUNS = 200


@dataclass(frozen=True)
class Trace:
    """The iterations of the first experiment's analysis at one step."""

    step: int
    iterations: np.ndarray
    curves: dict[str, np.ndarray]


class Board:
    """One event file. It is cut back to `size` when a run resumes, so that no step is logged twice."""

    def __init__(self, folder: Path, singles: int = 0, size: int = 0) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.folder, self.path, self.singles = folder, folder / "events.out.tfevents.torchdarn", singles
        self.path.touch()
        os.truncate(self.path, min(size, self.size()))
        if self.size() == 0:
            self._append(events.record(file_version="brain.Event:2"))

    def size(self) -> int:
        return self.path.stat().st_size

    def _append(self, records: bytes) -> None:
        try:
            with self.path.open("ab") as file:
                file.write(records)
        except OSError as error:
            raise OSError(error.errno, error.strerror, str(self.path)) from error

    def write_series(self, first_step: int, series: dict[str, np.ndarray]) -> None:
        """The mean over the experiments that are still running, and the first few by themselves."""
        together: dict[bytes, tuple[np.ndarray, dict[str, np.ndarray]]] = {}  # curves with the same steps share events
        for name, values in series.items():
            if name in _NOT_SHOWN:
                continue
            with warnings.catch_warnings(action="ignore"):  # the mean of no values
                curves = {f"mean/{name}": np.nanmean(values, axis=1)}
            if values.shape[1] > 1:
                singles = range(min(self.singles, values.shape[1]))
                curves |= {f"experiment_{index}/{name}": values[:, index] for index in singles}
            if name == "rmse":
                curves["mean/diverged_share"] = np.isnan(values).mean(1)
            for tag, curve in curves.items():
                known = ~np.isnan(curve)
                together.setdefault(known.tobytes(), (np.flatnonzero(known), {}))[1][tag] = curve[known]
        groups = [(rows, curves) for rows, curves in together.values() if len(rows)]
        self._append(b"".join(events.scalar_records(first_step + rows, curves) for rows, curves in groups))

    def write_traces(self, traces: list[Trace]) -> None:
        for trace in traces:
            curves = {f"iterations_at_step_{trace.step}/{name}": curve for name, curve in trace.curves.items()}
            self._append(events.scalar_records(trace.iterations, curves))

    def _write_hparams(self, experiment: Experiment, entries: list[dict[str, Any]]) -> None:
        from torch.utils.tensorboard.summary import hparams

        cell = experiment.cell
        given = {key: value for key, value in cell.settings.items() if key.startswith("filter.") and value is not None}
        shown = {key: cell.settings[key] for key in _HPARAMS} | given | cell.params
        values = {
            key: v if isinstance(v, int | float) else str("default" if v is None else v) for key, v in shown.items()
        }
        scores = {f"final/{name}": tables.estimate(entries, name).mean for name in _SCORES}
        scores["final/diverged"] = sum(entry["status"] == "diverged" for entry in entries)
        known = {tag: np.array([score], dtype=float) for tag, score in scores.items() if score is not None}
        self._append(b"".join(events.record(summary=summary) for summary in hparams(values, scores)))
        self._append(events.scalar_records(np.zeros(1, dtype=np.int64), known))

    def write_final(self, experiments: list[Experiment], entries: list[dict[str, Any]], spool: Spool) -> None:
        """Hyperparameters with the final scores, and the pictures. Each cell of a grid is a run of its own."""
        from torch.utils.tensorboard import summary

        cells: dict[int, list[int]] = {}
        for place, experiment in enumerate(experiments):
            cells.setdefault(experiment.index - experiment.repeat, []).append(place)
        for first, places in list(cells.items())[:_MOST_CELL_RUNS]:
            board = self if len(cells) == 1 else Board(self.folder / f"cell_{first:05}")
            board._write_hparams(experiments[places[0]], [entries[place] for place in places])
        norms = [f"mean/residual_{name}" for name in ("background", "analysis", "bound")]
        layout = {
            "Residual norms": ["Multiline", norms],
            "Error and spread": ["Multiline", ["mean/rmse$", "mean/spread"]],
        }
        self._append(events.record(summary=summary.custom_scalars({"Mean over the batch": layout})))
        if "truth" in spool.names("field"):
            heading = words.heading(experiments[0].cell.settings)
            picture = space_time.image(spool.read("field.truth"), spool.read("field.estimate"), heading)
            self._append(events.record(summary=summary.image("truth_estimate_error", picture, dataformats="HWC")))
        if counts := [entry["rank_histogram"] for entry in entries if entry["rank_histogram"]]:
            shares = np.sum(counts, axis=0) / max(np.sum(counts), 1)
            self._append(events.scalar_records(np.arange(len(shares)), {"final/rank_histogram": shares}))
