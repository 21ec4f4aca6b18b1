"""Twin experiments: a true run is observed with noise, and the filter is scored against it."""

import time
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchdarn.errors import InputError
from torchdarn.models.forecast import Forecaster
from torchdarn.numerics import statistics
from torchdarn.numerics.backend import Backend
from torchdarn.numerics.draws import Purpose, label
from torchdarn.observations.schedule import Schedule
from torchdarn.reporting.tensorboard import Trace
from torchdarn.runs.cycle import Cycle
from torchdarn.runs.recorder import Recorder
from torchdarn.solvers.trace import IterationTrace
from torchdarn.studies import dynamics
from torchdarn.studies.build import Setup
from torchdarn.studies.source import Block, Source, by_step

PICTURE_STEPS, PICTURE_VARIABLES = 1000, 200  # of the first experiment's truth and estimate


class _Scorer(Recorder):
    """The observer that sees the truth, `[batch, step, state]` from step `origin` on."""

    def __init__(self, twin: "Twin", start: int, origin: int, truth: Tensor) -> None:
        super().__init__(twin.cycler)
        self.twin, self.start, self.origin, self.truth = twin, start, origin, truth
        self.forecasts: list[tuple[int, Tensor, Tensor, Tensor]] = []
        self.ranks: list[tuple[Tensor, Tensor]] = []
        self.traces: list[Trace] = []

    def forecast(self, start: int, rows: Tensor, means: Tensor, spreads: Tensor) -> None:
        self.forecasts.append((start - self.start, rows, means, spreads))

    def traced(self, step: int, rows: Tensor) -> Tensor | None:
        return rows[:1] if step in self.twin.trace_steps and rows[0] == 0 else None

    def analysed(self, cycle: Cycle) -> None:
        super().analysed(cycle)
        step, rows, analysis = cycle.step, cycle.rows, cycle.analysis
        self.add("analysis_mean", step, rows, analysis.mean)
        self.add("analysis_spread", step, rows, cycle.spread)
        if self.twin.settings["diagnostics"]:
            truth = (
                self.truth[:, step - self.origin] if len(rows) == self.batch else self.truth[rows, step - self.origin]
            )
            crps, ranks = self.twin.score_ensemble(cycle.ensemble, truth)
            self.add("crps", step, rows, crps)
            if step > self.twin.settings["burn_in"]:
                self.ranks.append((rows, ranks))
        if "smoothed_mean" in analysis.memory:
            truth = self.truth[rows, analysis.memory["smoothed_step"] - self.origin]
            self.add("rmse_smoothed", step, rows, statistics.rmse(analysis.memory["smoothed_mean"], truth))
        if analysis.trace is not None:
            self._score_trace(step, analysis.trace)

    def _score_trace(self, step: int, trace: IterationTrace) -> None:
        length = int((~trace.norms[0].isnan()).sum())
        errors = statistics.rmse(trace.states[0, :length], self.truth[0, step - self.origin])
        curves = {"residual_norm": trace.norms[0, :length], "rmse": errors}
        curves |= {} if trace.gammas is None else {"gamma": trace.gammas[0, :length]}
        arrays = {name: curve.double().cpu().numpy() for name, curve in curves.items()}
        self.traces.append(Trace(step, np.arange(length) * trace.stride, arrays))

    def reached(self, step: int, rows: Tensor, ensemble: Tensor) -> None:
        self.twin.on_step(step)

    def series(self, stop: int) -> tuple[dict[str, Tensor], Tensor]:
        """The series up to step `stop`, and the estimates: the analysis where there is one, else the forecast."""
        truth = self.truth[:, self.start + 1 - self.origin : stop + 1 - self.origin]
        if self.forecasts and len(self.forecasts[-1][1]) == self.batch == len(self.twin.cycler.rows):
            means, spreads = (torch.cat(parts, dim=1) for parts in list(zip(*self.forecasts, strict=True))[2:])
        else:
            means, spreads = torch.full_like(truth, torch.nan), torch.full_like(truth[..., 0], torch.nan)
            for first, rows, own_means, own_spreads in self.forecasts:
                steps = slice(first, first + own_spreads.shape[1])
                means[rows, steps], spreads[rows, steps] = own_means, own_spreads
        tables = self.tables(list(range(self.start + 1, stop + 1)))
        if "observations" in tables:
            analysed = ~tables["observations"].isnan()
            means = torch.where(analysed[..., None], tables.pop("analysis_mean"), means)
            spreads = torch.where(analysed, tables.pop("analysis_spread"), spreads)
        return {"rmse": statistics.rmse(means, truth), "spread": spreads} | tables, means


class Twin(Source):
    first_step = 1

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        settings, self.last_step, self.every = self.settings, self.settings["steps"], setup.each("observation.every")
        self.nature, states = dynamics.nature(settings, setup.each("truth.forcing"), setup.draws, setup.like)
        # The truth up to the start of the present segment: as far back as a smoother looks.
        self.past = dynamics.spun_up(self.nature, states, settings["model.spin_up"])
        smoothing = "ienks" in (settings["filter.name"], settings["filter.inner"])
        self.memory_steps = 1 + smoothing * (settings["filter.lag"] or 1) * max(self.every)
        self.free = setup.first_ensemble(self.past)
        self.operator = setup.operator(self.free)
        self.noise = setup.noise(self.operator.size, assumed=False)
        self.cycler = setup.cycler(self.free, self.operator)
        forecaster = self.cycler.context.forecaster
        assert forecaster is not None
        self.free_forecaster = Forecaster(forecaster.model, forecaster.noise, setup.draws, Backend(settings["backend"]))
        self.baseline_seconds = 0.0
        self.ranks = self.free.new_zeros(setup.batch, setup.members + 1, dtype=torch.float64)
        self.trace_steps = self._trace_steps()
        self.score_ensemble: Callable[[Tensor, Tensor], tuple[Tensor, Tensor]] = statistics.ensemble_scores
        if settings["diagnostics"] and setup.members <= 256:  # the kernel compares all pairs of members
            self.score_ensemble = setup.backend.choose("statistics.ensemble_scores", self.score_ensemble, self.free)

    def _trace_steps(self) -> set[int]:
        """Each chosen step stands for the first experiment's next analysis."""
        chosen, every = self.settings["log.trace_steps"], self.every[0]
        if chosen is None:
            chosen = [1, 500, self.last_step // every * every] if self.settings["log.tensorboard"] else []
        return {-(-step // every) * every for step in chosen}

    def state(self) -> dict[str, Tensor]:
        return {"past": self.past, "free": self.free, "ranks": self.ranks}

    def restore(self, state: dict[str, Tensor]) -> None:
        self.past, self.free, self.ranks = (state[name].to(self.free.device) for name in ("past", "free", "ranks"))

    def _schedule(self, start: int, stop: int, truth: Tensor, done: int) -> Schedule:
        """A whole segment is observed at once, even after a resume, so that its numbers never depend on the cut."""
        intervals = set(self.every)
        steps = [step for step in range(start + 1, stop + 1) if any(step % every == 0 for every in intervals)]
        values = truth.new_empty(len(truth), 0, self.operator.size)
        if steps:
            states = truth[:, [step - start - 1 for step in steps]]
            if self.operator.pointwise:
                values = self.operator(states, 0.0)
            else:
                values = torch.stack([self.operator(states[:, i], s * self.cycler.dt) for i, s in enumerate(steps)], 1)
            if not values.isfinite().all():
                raise InputError(f"the observation operator is not finite on the truth, by step {stop}")
            labels = [label(Purpose.OBSERVATION_NOISE, step) for step in steps]
            values = values + self.noise.root_times(self.setup.draws.normal(labels, values.shape[2:], values.dtype))
            keys = self.setup.draws.keys
            values[keys.new_tensor(steps) % keys.new_tensor(self.every)[:, None] > 0] = torch.nan
        skipped = sum(step <= done for step in steps)
        return Schedule(steps[skipped:], values[:, skipped:], self.operator, self.cycler.context.noise)

    def open(self, step: int) -> tuple[Schedule, int, Recorder]:
        start = step - step % self.segment_length
        self._stop = min(start + self.segment_length, self.last_step)
        path = dynamics.advance_truth(self.nature, self.past[:, -1:], start, self._stop - start)[1]
        self._truth = torch.cat([self.past, path], dim=1)
        self._scorer = _Scorer(self, step, start + 1 - self.past.shape[1], self._truth.to(self.free.dtype))
        return self._schedule(start, self._stop, path.to(self.free.dtype), step), self._stop, self._scorer

    def _baseline(self, start: int, truth: Tensor) -> Tensor:
        began, rows = time.perf_counter(), torch.arange(len(truth), device=truth.device)
        self.free, means, _ = self.free_forecaster.advance(self.free, start, truth.shape[1], rows)
        self.baseline_seconds += time.perf_counter() - began
        return statistics.rmse(means, truth)

    def close(self, step: int) -> Block:
        scorer, climatology = self._scorer, self.setup.climatology
        assert climatology is not None
        tables, estimates = scorer.series(step)
        truth = scorer.truth[:, scorer.start + 1 - scorer.origin : step + 1 - scorer.origin]
        tables["rmse_climatology"] = statistics.rmse(climatology.mean[:, None], truth)
        if self.settings["baseline"]:
            tables["rmse_no_assimilation"] = self._baseline(scorer.start, truth)
        if scorer.ranks:
            rows, counts = (torch.cat(parts) for parts in zip(*scorer.ranks, strict=True))
            self.ranks = self.ranks.index_add(0, rows, counts.double())
        if step == self._stop:
            self.past = self._truth[:, -self.memory_steps :].clone()
        block = Block(scorer.start + 1, by_step(tables), traces=scorer.traces)
        if scorer.start < PICTURE_STEPS:
            for name, values in (("truth", truth), ("estimate", estimates)):
                shown = values[0, : PICTURE_STEPS - scorer.start, :PICTURE_VARIABLES]
                block.fields[name] = scorer.start, shown.double().cpu().numpy()
        return block
