"""The observer that collects what the cycles give, as tensors over the whole batch."""

import math
from collections import defaultdict

import torch
from torch import Tensor

from torchdarn.numerics import statistics
from torchdarn.runs.cycle import Cycle, Cycler


class Recorder:
    """During the run it only appends to lists. What never happened, to an experiment or at a step, reads as NaN."""

    def __init__(self, cycler: Cycler) -> None:
        self.batch, self._beta = cycler.batch, cycler.filter.beta
        self._entries: dict[str, list[tuple[int, Tensor, Tensor]]] = defaultdict(list)

    def add(self, name: str, step: int, rows: Tensor, values: Tensor) -> None:
        self._entries[name].append((step, rows, values))

    def forecast(self, start: int, rows: Tensor, means: Tensor, spreads: Tensor) -> None:
        pass

    def traced(self, step: int, rows: Tensor) -> Tensor | None:
        return None

    def analysed(self, cycle: Cycle) -> None:
        for name, values in cycle.series.items():
            self._entries[name].append((cycle.step, cycle.rows, values))

    def reached(self, step: int, rows: Tensor, ensemble: Tensor) -> None:
        pass

    def tables(self, steps: list[int]) -> dict[str, Tensor]:
        """Each quantity as [batch, step, ...]."""
        places = {step: index for index, step in enumerate(steps)}
        tables = {}
        indices: dict[tuple[tuple[int, ...], int], tuple[Tensor, Tensor]] = {}
        for name, entries in self._entries.items():
            when, rows, parts = zip(*entries, strict=True)
            values = torch.cat(parts)
            if (key := (when, len(values))) not in indices:  # most quantities come from the same cycles
                all_rows = torch.cat(rows)
                lengths = all_rows.new_tensor([part.shape[0] for part in rows])
                indices[key] = all_rows, all_rows.new_tensor([places[step] for step in when]).repeat_interleave(lengths)
            table = values.new_full((self.batch, len(steps), *values.shape[1:]), torch.nan)
            tables[name] = table.index_put(indices[key], values)
        if "observations" in tables:
            beta = self._beta[:, None] if isinstance(self._beta, Tensor) else self._beta
            tables["residual_bound"] = beta * tables["observations"].sqrt()
        if "log_determinant" in tables:
            constant = tables["observations"] * math.log(2 * math.pi)
            tables["log_likelihood"] = -(tables["chi_square"] + tables.pop("log_determinant") + constant) / 2
        return tables


class FieldRecorder(Recorder):
    """Also keeps the mean and the spread of each variable at every observation time."""

    def reached(self, step: int, rows: Tensor, ensemble: Tensor) -> None:
        variance = statistics.variance(ensemble)
        self.add("analysis_mean", step, rows, ensemble.mean(1))
        # The root's gradient is infinite at 0, and would poison that of the other variables.
        self.add("analysis_spread", step, rows, torch.where(variance == 0, 0, variance.where(variance != 0, 1).sqrt()))
