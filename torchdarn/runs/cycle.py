"""The one forecast-analysis loop. Everything that is recorded or scored reaches an `Observer` from here."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import torch
from torch import Tensor

from torchdarn.errors import InputError
from torchdarn.numerics import sharing, statistics
from torchdarn.numerics.draws import Draws
from torchdarn.observations.schedule import Schedule
from torchdarn.updates.base import Filter
from torchdarn.updates.problem import Analysis, Context, Problem

_FORECAST_VALUES = 2**21  # a long gap is forecast in pieces whose means hold this many numbers


@dataclass(slots=True)
class Cycle:
    """One analysis, of the experiments in `rows`."""

    step: int
    rows: Tensor
    problem: Problem
    analysis: Analysis
    ensemble: Tensor
    spread: Tensor
    series: dict[str, Tensor]


class Observer(Protocol):
    wants_every_step: bool  # the members of each, so that they are forecast one step at a time

    def forecast(self, start: int, rows: Tensor, means: Tensor, spreads: Tensor, ensemble: Tensor) -> None:
        """The forecasts of steps start + 1, start + 2, ..., along the second axis, and the members of the last."""

    def traced(self, step: int, rows: Tensor) -> Tensor | None:
        """The positions in `rows` whose iterates are wanted at this analysis."""

    def analysed(self, cycle: Cycle) -> None: ...

    def reached(self, step: int, before: tuple[Tensor, Tensor], rows: Tensor, ensemble: Tensor) -> None:
        """The live experiments and their members, before and after an observation time, observed or not."""


class Cycler:
    """A batch of experiments on its way through time. One that overflows is dropped, and its step recorded."""

    def __init__(
        self, filter: Filter, context: Context, draws: Draws, gross_error: float | None = None, diagnostics: bool = True
    ) -> None:
        if filter.exact_noise and context.forecaster is not None:
            context = replace(context, forecaster=context.forecaster.with_exact_noise())
        self.filter, self.memory = filter._bind(context)
        self.context, self.draws, self.gross_error, self.diagnostics = context, draws, gross_error, diagnostics
        self.ensemble = context.first_ensemble  # of the experiments in `rows`
        self.batch, self.step = len(self.ensemble), 0
        self.rows = torch.arange(self.batch, device=self.ensemble.device)
        self.diverged_at = torch.full_like(self.rows, -1)
        self.dt = 1.0 if context.forecaster is None else context.forecaster.model.dt
        self._mean: Tensor | None = None

    def state(self) -> dict[str, Tensor]:
        """All that a resumed run needs."""
        own = {"ensemble": self.ensemble, "rows": self.rows, "diverged_at": self.diverged_at}
        return own | {f"memory.{name}": tensor for name, tensor in self.memory.items()}

    def restore(self, state: dict[str, Tensor], step: int) -> bool:
        """Returns whether the filter's memory was whole. What it lacks, as in format 1, is started afresh."""
        state = {name: tensor.to(self.rows.device) for name, tensor in state.items()}
        self.ensemble, self.rows, self.diverged_at = state["ensemble"], state["rows"], state["diverged_at"]
        stored = {name: state[f"memory.{name}"] for name in self.memory if f"memory.{name}" in state}
        for name, tensor in stored.items():
            if tensor.shape != self.memory[name].shape:
                raise InputError(f"the checkpoint's {name} has another shape: it was saved with other settings")
        if not (whole := len(stored) == len(self.memory)):
            stored = self.memory | self.filter._memory_from(self.whole_ensemble(), step) | stored
        self.memory, self.step, self._mean = stored, step, None
        return whole

    def whole_ensemble(self) -> Tensor:
        """[batch, member, state], NaN for the experiments that diverged."""
        whole = self.ensemble.new_full((self.batch, *self.ensemble.shape[1:]), torch.nan)
        return whole.index_copy(0, self.rows, self.ensemble)

    def run(
        self,
        schedule: Schedule,
        times: range,
        until: int,
        observer: Observer,
        interrupted: Callable[[], bool] = lambda: False,
    ) -> None:
        """Assimilate these times of the schedule, and go on to step `until`. An interruption waits for the cycle."""
        for index in times:
            sharing.at_work()
            self._forecast(schedule.steps[index], observer)
            before = self.rows, self.ensemble
            self._assimilate(schedule, index, observer)
            observer.reached(self.step, before, self.rows, self.ensemble)
            if interrupted():
                return
        self._forecast(until, observer)

    def _drop(self, lost: Tensor, steps: Tensor | int) -> None:
        self.diverged_at[self.rows[lost]] = steps
        self.rows, self.ensemble, self._mean = self.rows[~lost], self.ensemble[~lost], None

    def _forecast(self, until: int, observer: Observer) -> None:
        while self.step < until and len(self.rows):
            assert self.context.forecaster is not None
            most = 0 if observer.wants_every_step else _FORECAST_VALUES // (self.batch * self.ensemble.shape[-1])
            steps = min(until - self.step, max(1, most))
            centre = self.memory["centre"][self.rows] if "centre" in self.memory else None
            self.ensemble, means, spreads, centre = self.context.forecaster.advance_with_centre(
                self.ensemble, centre, self.step, steps, self.rows
            )
            if centre is not None:
                self.memory = self.memory | {"centre": self.memory["centre"].index_copy(0, self.rows, centre.detach())}
            observer.forecast(self.step, self.rows, means, spreads, self.ensemble)
            self._mean = means.select(1, -1)
            if not math.isfinite(spreads.sum().item()):
                overflowed = ~spreads.isfinite()
                lost = overflowed.any(1)
                self._drop(lost, self.step + 1 + overflowed[lost].int().argmax(1))
            self.step += steps
        self.step = until

    def _problem(self, schedule: Schedule, index: int, positions: Tensor | None, observer: Observer) -> Problem:
        rows, ensemble = self.rows, self.ensemble
        mean = self._moments(ensemble)[0] if self._mean is None else self._mean
        if positions is not None:
            rows, ensemble, mean = rows[positions], ensemble[positions], mean[positions]
        observed = schedule.observed(index, rows, self.dt)
        if self.gross_error is not None:
            observed = schedule.screened(observed, index, rows, ensemble, self.gross_error)
        whole = len(rows) == self.batch
        memory = self.memory if whole else {name: tensor[rows] for name, tensor in self.memory.items()}
        draws = self.draws if whole else self.draws.take(rows)
        return Problem(ensemble, mean, observed, self.step, rows, draws, memory, observer.traced(self.step, rows))

    def _moments(self, ensemble: Tensor) -> tuple[Tensor, Tensor]:
        return self.context.backend.choose("statistics.moments", statistics.moments, ensemble)(ensemble)

    def _assimilate(self, schedule: Schedule, index: int, observer: Observer) -> None:
        positions = schedule.rows_observed(index, self.rows)
        if len(self.rows if positions is None else positions) == 0:
            return
        problem = self._problem(schedule, index, positions, observer)
        analysis = self.filter._analyse(problem)
        ensemble, rows = analysis.ensemble, problem.rows
        spread = self._moments(ensemble)[1]
        series = self._series(problem, analysis)
        if self.gross_error is not None:
            series["rejected"] = schedule.present[rows, index].sum(-1) - problem.observed.count
        observer.analysed(Cycle(self.step, rows, problem, analysis, ensemble, spread, series))
        if len(rows) == self.batch:
            self.memory = self.memory | analysis.memory
        else:
            self.memory |= {name: self.memory[name].index_copy(0, rows, new) for name, new in analysis.memory.items()}
        self.ensemble = ensemble if positions is None else self.ensemble.index_copy(0, positions, ensemble)
        self._mean = None
        if not math.isfinite(spread.sum().item()):
            self._drop(torch.isin(self.rows, rows[~spread.isfinite()]), self.step)

    def _series(self, problem: Problem, analysis: Analysis) -> dict[str, Tensor]:
        observed = problem.observed
        before, after = observed.residual_norm(torch.stack([problem.mean, analysis.mean], dim=1)).unbind(1)
        series = {
            "residual_background": before,
            "residual_analysis": after,
            "observations": observed.count,
            **analysis.series,
        }
        if self.diagnostics:
            function = statistics.innovation_statistics
            if problem.ensemble.shape[1] <= 64:
                function = self.context.backend.choose("statistics.innovation_statistics", function, problem.mean)
            series["chi_square"], log_determinant, squares = function(problem.misfits)
            series["log_determinant"] = log_determinant + observed.noise_log_determinant
            series["innovation_ratio"] = squares / observed.count
        return series
