"""The guarded MAP filter."""

from dataclasses import replace
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from torchdarn.analysis.adaptive import tuning
from torchdarn.analysis.adaptive.half_width import Widths
from torchdarn.analysis.guard import Bounds, Guard
from torchdarn.analysis.problem import Analysis, Context, Memory, Problem
from torchdarn.analysis.window import Window
from torchdarn.filters.base import Filter
from torchdarn.filters.guarded_map import prior_inflation, rotation
from torchdarn.filters.guarded_map.domains.partition import Fields, Partition
from torchdarn.filters.guarded_map.domains.sensed import Sensed
from torchdarn.filters.guarded_map.domains.tapers import FixedTaper, LearnedTaper, SensedTaper, Taper
from torchdarn.filters.guarded_map.domains.tiles import SMALLEST_TILED, Tiles
from torchdarn.filters.guarded_map.fast_path import ShortCut
from torchdarn.filters.guarded_map.jacobian.sparsity import Sparsity
from torchdarn.filters.guarded_map.learning import Learner, learned
from torchdarn.filters.guarded_map.map_update import MapUpdate
from torchdarn.filters.guarded_map.outer_loop import ThroughModel
from torchdarn.numerics import inputs, memory_limit
from torchdarn.numerics.covariance import Dense
from torchdarn.numerics.host_sync import HostSync
from torchdarn.numerics.inputs import Array, PerExperiment, PerExperimentCount
from torchdarn.solvers import jacobians
from torchdarn.solvers.trace import IterationTrace

_Plain = tuple[Problem, Fields, IterationTrace | None]


def _dense_values(size: int, sensors: int) -> int:
    return 14 * size**2 + 30 * sensors * size


def _may_be_tiled(context: Context) -> bool:
    points = context.layout.geometry.points
    if len(points) < SMALLEST_TILED or isinstance(context.noise, Dense) or np.isnan(points).any():
        return False
    return not np.isnan(context.layout.sensors).any()


class GuardedMAP(Filter):
    """A MAP update that tunes itself, runs the model again where that is needed, and widens a prior that fails a test.

    On a linear problem with more members than variables it is the Kalman filter. docs/method.md has the steps.

    Args:
        covariance, bounds: those of `Guard`.
        guard: False turns off the tests and the widening, and leaves the bounds.
        jacobian: "analytic", "jacrev" or "differences". By default the first of them that the operator allows.
        max_iterations: the cap on the Gauss-Newton iterations of each update.
        model_runs: the cap on the runs of the model in a cycle, with the forecast. 1 never runs it again.
        rotate: by default only once the problem has shown itself to be nonlinear, and never across a bound.
    """

    _name = "guarded_map"
    _title = "guarded MAP"
    _not_in_configs = ("covariance",)
    guard: Guard
    _can_localize = _can_adapt = _takes_any_likelihood = True

    def __init__(
        self,
        *,
        covariance: Array | None = None,
        bounds: Bounds = "auto",
        guard: Guard | bool = True,
        jacobian: Literal["analytic", "jacrev", "differences"] | None = None,
        max_iterations: PerExperimentCount = 12,
        inflation: PerExperiment | Literal["adaptive"] = "adaptive",
        localization: PerExperiment | Literal["auto", "adaptive"] | None = "adaptive",
        model_runs: PerExperimentCount = 8,
        exact_noise: bool = True,
        rotate: bool | None = None,
        **common: Any,
    ) -> None:
        if not isinstance(guard, Guard):
            guard = Guard(covariance=covariance, bounds=bounds, widen=guard)
        common |= {"guard": guard, "exact_noise": exact_noise, "rotate": rotate}
        super().__init__(inflation=inflation, localization=localization, **common)
        self.jacobian = jacobian and inputs.choice(jacobian, "jacobian of guarded_map", jacobians.EXACT_METHODS)
        self.max_iterations = inputs.count(max_iterations, "max_iterations", high=1000)
        self.model_runs = inputs.count(model_runs, "model_runs", high=1000)
        self._stirs = rotate is None

    def _in_use(self) -> dict[str, Any]:
        return super()._in_use() | {"jacobian": self._map.jacobian, "rotate": "auto" if self._stirs else self.rotate}

    def _working_values(self, members: int, size: int, sensors: int) -> int:
        # Only the run's geometry settles this; a learned half-width is cut into tiles later than a fixed one.
        tiled = self._localizes and size >= SMALLEST_TILED * (2 if self._learns_half_width else 1)
        own = (14 * members + 100) * size if tiled else _dense_values(size, sensors)
        return super()._working_values(members, size, sensors) + own

    def _localized(self, context: Context) -> tuple[Tiles | None, Taper | None]:
        layout, like, backend, tiles = context.layout, context.first_ensemble, context.backend, None
        fixed = None if self._learns_half_width else layout.localization(self.localization)
        if self._localizes and _may_be_tiled(context) and Sensed.suits(layout):
            sensed, widths = Sensed(layout, backend), Widths.of(context, may_cut=False) if fixed is None else None
            memory_limit.require(8 * sensed.values_each, like)
            widths = widths and widths.for_a_smooth_field(layout.geometry)
            return sensed, SensedTaper(sensed, widths, None if fixed is None else fixed.half_widths)
        widths = Widths.of(context, _may_be_tiled(context)) if self._learns_half_width else None
        if fixed is not None and fixed.radius < layout.geometry.reach(like.shape[-1] // 3) and _may_be_tiled(context):
            tiles = Tiles(layout, fixed.radius, backend)
        elif widths is not None and widths.regional:
            tiles = Tiles(layout, widths.radius, backend)
        else:
            memory_limit.require(len(like) * _dense_values(like.shape[-1], context.operator.size), like)
        if widths is not None:
            return tiles, LearnedTaper.on(layout, tiles, widths)
        return tiles, None if fixed is None else FixedTaper.on(fixed, tiles)

    def _prepare(self, context: Context) -> None:
        method, operator = jacobians.resolve(self.jacobian, context.operator), context.operator
        tiles, taper = self._localized(context)
        if tiles is not None and method == "analytic" and not operator.pointwise:  # the user's matrix spans the state
            method = "jacrev" if operator.differentiable else "differences"
        sync = HostSync(free=context.backend.syncs_freely(context.first_ensemble))
        partition, sparsity = Partition(tiles), Sparsity(context.layout, tiles, method)
        self._map = MapUpdate(partition, taper, method, sparsity, self.max_iterations, self.beta, sync, context.backend)
        self._window = Window(context, may_rerun=inputs.largest(self.model_runs) > 1)
        self._through = ThroughModel(
            replace(self._map, looks=HostSync(sync.free)), self._window, self.guard.widen, self.model_runs
        )
        widths = None if taper is None else taper.widths
        self._tuning = tuning.Tuning(context, self._window, partition.count, widths)
        self._learner = Learner(self._tuning, partition, self._learns_inflation, self.guard.widen)
        like, own_update = context.first_ensemble, type(self).update is GuardedMAP.update
        small = tiles is None and like.dtype is torch.float64 and rotation.rotates(like)
        self._short_cut = ShortCut() if small and own_update and context.backend.allows_kernels(like) else None

    def _place_sensors(self) -> None:
        if self._map.partition.tiles is not None:
            self._map.partition.tiles.place_sensors(self._context.layout)
            self._map.sparsity.place(self._context.layout.time)

    def _memory_from(self, ensemble: Tensor, step: int) -> Memory:
        memory = self._tuning.first_memory(ensemble, step) | prior_inflation.first_memory(ensemble)
        return memory | {"signs": rotation.signs(ensemble)}

    def _widened(self, forecast: Problem) -> Problem:
        backend = self._context.backend
        problem = prior_inflation.widened(forecast, isinstance(self._map.taper, SensedTaper), backend)
        if backend.allows_kernels(problem.mean):
            backend.kernel("window.split")(problem)
        return problem

    def _passed_on(self, forecast: Problem, shares: Tensor) -> Tensor:
        return prior_inflation.passed_on(forecast, shares, self.guard._variances(forecast).detach())

    def _plain(self, forecast: Problem, bend: Tensor) -> tuple[_Plain, Tensor]:
        """The guarded update, and the experiments in which it should be iterated through the model."""
        problem, trace = self._widened(forecast) if self._map.sync.any(forecast.memory["widening"]) else forecast, None
        if problem.traced is not None and self._map.partition.tiles is None:
            trace = IterationTrace.empty(problem.traced, self._map.longest, problem.mean)
        found = self._map.guarded(problem, self.guard, trace) | {"model_runs": problem.each(1.0)}
        return (problem, found, trace), self._through.needed(problem, found, bend)

    def _found(self, forecast: Problem, bend: Tensor, modelled: Tensor) -> _Plain:
        (problem, found, trace), bent = self._map.sync.through(lambda: self._plain(forecast, bend))
        return problem, self._through.improved(problem, found, bent, modelled) if bent.numel() else found, trace

    def update(self, problem: Problem) -> Analysis:
        """With its adaptive inflation, and with all that was learned as its memory."""
        backend, (bend, modelled) = self._context.backend, self._window.measured(problem)
        forecast = backend.choose("window.checked", self._tuning.checked, bend)(problem, bend)
        problem, found, trace = self._map.sparsity.checked(forecast, lambda: self._found(forecast, bend, modelled))
        climate, learn = self.guard._variances(problem), backend.choose("learning.learned", learned, bend)
        anomalies, memory, series = learn(self._learner, forecast, problem.variances, climate, found)
        if problem is not forecast and self.guard.widen:
            memory["widening"] = self._passed_on(forecast, memory["widening"])
        if not {"half_width", "inflation"} <= series.keys():
            series = self._tuned_series(problem) | series
        return Analysis(found["mean"], anomalies, series | {"model_runs": found["model_runs"]}, memory, trace)

    def _calm(self, problem: Problem) -> Any:
        prior, test = self._map.first_steps(problem)
        # Without a centre the bend may cost a run of the model, which a failed try would repeat.
        if prior.problem.backend.name == "torch" or (self._window.reruns and "centre" not in problem.memory):
            self._short_cut = None
            return None
        return self._context.backend.kernel("calm.Calm")(self, problem, prior, test)

    def _analyse(self, problem: Problem) -> Analysis:
        calm = self._short_cut and self._short_cut.tried(problem, self._map.sparsity.of(problem), self._calm)
        return calm or self._analysed_in_full(problem)

    def _analysed_in_full(self, problem: Problem) -> Analysis:
        analysis, backend = self._updated(problem), self._context.backend
        analysis.anomalies = self._inflated(problem, analysis.anomalies)
        finish, rotates = rotation.finished, self._stirs and rotation.rotates(problem.ensemble)
        if rotates or not self._stirs:
            finish = backend.choose("finishing.finished", finish, problem.mean)
        analysis = finish(self.guard, problem, analysis, self.beta, self._stirs, backend)
        analysis.memory |= self._window.opened(analysis.ensemble, problem.step, analysis.mean)
        return analysis
