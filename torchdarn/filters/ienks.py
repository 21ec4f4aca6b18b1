"""The iterative ensemble Kalman smoother."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdarn import inputs, linalg, statistics
from torchdarn.errors import InputError
from torchdarn.filters.base import Filter
from torchdarn.filters.problem import Analysis, Context, Memory, Problem
from torchdarn.solvers.settle import choose, settle, short_chunks

_TOLERANCE = 1e-3  # on the change of the weights, which are in standard deviations of the prior


class _State(NamedTuple):
    weights: Tensor
    root: Tensor  # (I + SSᵀ)^½, the inverse of the transform
    counts: Tensor
    active: Tensor

    def mixing(self) -> Tensor:
        """The matrix that makes the members from the prior anomalies."""
        inverse = linalg.solve_shifted(self.root, 0.0, linalg.identity_like(self.root).expand_as(self.root))
        return inverse + self.weights[:, None] / (self.root.shape[-1] - 1) ** 0.5


@dataclass(frozen=True)
class _Window:
    problem: Problem  # its ensemble is that at `start`
    start: int

    def take(self, rows: Tensor) -> "_Window":
        return _Window(self.problem.take(rows), self.start)


class IEnKS(Filter):
    """Gauss-Newton in ensemble space, through the model (Sakov et al. 2012; Bocquet and Sakov 2014).

    The state `lag` observation times back is fitted to the newest observation. The result is a smoothed estimate
    there, and its forecast is the analysis.
    """

    _can_localize = False

    def __init__(self, *, lag: int = 1, max_iterations: Any = 10, **common: Any) -> None:
        super().__init__(**common)
        self.lag = int(inputs.count(lag, "lag", high=1000))
        self.max_iterations = inputs.count(max_iterations, "max_iterations")

    def _prepare(self, context: Context) -> None:
        if context.forecaster is None:
            raise InputError("IEnKS runs the model itself, so it needs one: pass model=")
        if self.lag > 1 and (context.forecaster.noise is not None or self.guard is not None):
            raise InputError("lag must be 1 when there is model noise or a guard")
        self._forecaster = context.forecaster

    def _first_memory(self, context: Context) -> Memory:
        ensemble = context.first_ensemble
        steps = torch.zeros(len(ensemble), self.lag, dtype=torch.int64, device=ensemble.device)
        return {
            "window_ensemble": ensemble,
            "window_steps": steps,
            "smoothed_mean": ensemble.mean(1),
            "smoothed_step": steps[:, 0].clone(),
        }

    def _working_values(self, members: int, size: int, sensors: int) -> int:
        return 2 * super()._working_values(members, size, sensors) + 10 * members**2

    def _forecast(self, ensemble: Tensor, start: int, stop: int, rows: Tensor, mixing: Tensor | None = None) -> Tensor:
        return self._forecaster.advance(ensemble, start, stop - start, rows, mixing)[0] if stop > start else ensemble

    def _members(self, window: _Window, state: _State, stop: int) -> tuple[Tensor, Tensor]:
        """The mean at the start of the window, and the members at `stop`."""
        mean, anomalies = statistics.split(window.problem.ensemble)
        mixing = state.mixing()
        members = mean[:, None] + mixing @ anomalies
        return members.mean(1), self._forecast(members, window.start, stop, window.problem.rows, mixing)

    def _advance(self, window: _Window, state: _State, first: int, length: int) -> _State:
        problem = window.problem
        for _ in range(length):
            misfits = problem.observed.misfit(self._members(window, state, problem.step)[1])
            innovation, scaled = statistics.scaled_anomalies(misfits)
            scaled = state.root @ scaled
            gram = scaled @ scaled.mT
            descent = linalg.apply(scaled, innovation) - state.weights
            change = linalg.solve_shifted(gram, 1.0, descent[..., None])[..., 0]
            root = linalg.symmetric_root(gram + linalg.identity_like(gram))
            counts = state.counts + state.active
            moving = torch.linalg.vector_norm(change, dim=-1) > _TOLERANCE
            state = _State(
                choose(state.active, state.weights + change, state.weights),
                choose(state.active, root, state.root),
                counts,
                state.active & moving & (counts < problem.each(self.max_iterations)),
            )
        return state

    def _window_steps(self, problem: Problem) -> list[int]:
        return [*problem.memory["window_steps"][0].tolist(), problem.step]

    def _update(self, problem: Problem) -> Analysis:
        """Gives the ensemble at the start of the next window."""
        start, next_start = self._window_steps(problem)[:2]
        window, ones = _Window(problem, start), problem.each(1.0)
        weights = torch.zeros_like(problem.ensemble[..., 0])
        state = _State(weights, torch.diag_embed(weights + 1), ones - 1, ones > 0)
        state = settle(window, state, self._advance, short_chunks(int(inputs.largest(self.max_iterations)), ones))
        smoothed, members = self._members(window, state, next_start)
        return Analysis(*statistics.split(members), {"iterations": state.counts}, {"smoothed_mean": smoothed})

    def _analyse_window(self, problem: Problem) -> Analysis:
        steps = problem.memory["window_steps"]
        analysis = super()._analyse(replace(problem, ensemble=problem.memory["window_ensemble"]))
        memory = {
            "window_ensemble": analysis.ensemble,
            "window_steps": torch.cat([steps[:, 1:], torch.full_like(steps[:, :1], problem.step)], dim=1),
            "smoothed_step": steps[:, 0],
        }
        members = self._forecast(analysis.ensemble, self._window_steps(problem)[1], problem.step, problem.rows)
        return Analysis(*statistics.split(members), analysis.series, analysis.memory | memory)

    def _moved(self, analysis: Analysis, mean: Tensor) -> Analysis:
        if self.lag > 1:
            raise InputError("lag must be 1 when another filter moves the analysis")
        moved = super()._moved(analysis, mean)
        return replace(moved, memory=moved.memory | {"window_ensemble": moved.ensemble})

    def _analyse(self, problem: Problem) -> Analysis:
        # Experiments that are observed at different times have different windows.
        windows, groups = problem.memory["window_steps"][:, :2].unique(dim=0, return_inverse=True)
        if len(windows) == 1:
            return self._analyse_window(problem)
        places = [(groups == group).nonzero()[:, 0] for group in range(len(windows))]
        parts = [self._analyse_window(problem.take(positions)) for positions in places]
        return Analysis.gathered(parts, torch.cat(places).argsort())
