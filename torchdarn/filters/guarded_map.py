"""The guarded MAP filter."""

from dataclasses import replace
from typing import Any, Literal

import numpy as np
from torch import Tensor

from torchdarn.numerics import inputs, memory_limit
from torchdarn.numerics.covariance import Dense
from torchdarn.numerics.inputs import Array, PerExperiment, PerExperimentCount
from torchdarn.solvers import jacobians
from torchdarn.solvers.looks import Looks
from torchdarn.solvers.trace import IterationTrace
from torchdarn.updates import stirring, trust, tuning, widening
from torchdarn.updates.base import Filter
from torchdarn.updates.domains import Fields, Partition
from torchdarn.updates.evidence import Evidence
from torchdarn.updates.guard import Bounds, Guard
from torchdarn.updates.map_update import MapUpdate
from torchdarn.updates.problem import Analysis, Context, Memory, Problem
from torchdarn.updates.sensed import Sensed
from torchdarn.updates.tapers import FixedTaper, LearnedTaper, SensedTaper, Taper
from torchdarn.updates.through_model import ThroughModel
from torchdarn.updates.tiles import SMALLEST_TILED, Tiles
from torchdarn.updates.widths import Widths
from torchdarn.updates.window import Window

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
        own = (24 * members + 500) * size if tiled else _dense_values(size, sensors)
        return super()._working_values(members, size, sensors) + own

    def _localized(self, context: Context) -> tuple[Tiles | None, Taper | None]:
        layout, like, tiles = context.layout, context.first_ensemble, None
        fixed = None if self._learns_half_width else layout.localization(self.localization)
        if self._localizes and _may_be_tiled(context) and Sensed.suits(layout):
            sensed, widths = Sensed(layout), Widths.of(context, may_cut=False) if fixed is None else None
            memory_limit.require(8 * sensed.values_each, like)
            widths = widths and widths.for_a_smooth_field(layout.geometry)
            return sensed, SensedTaper(sensed, widths, None if fixed is None else fixed.half_widths)
        widths = Widths.of(context, _may_be_tiled(context)) if self._learns_half_width else None
        if fixed is not None and fixed.radius < layout.geometry.reach(like.shape[-1] // 3) and _may_be_tiled(context):
            tiles = Tiles(layout, fixed.radius)
        elif widths is not None and widths.regional:
            tiles = Tiles(layout, widths.radius)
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
        looks = Looks(free=context.backend.looks_freely(context.first_ensemble))
        self._map = MapUpdate(Partition(tiles), taper, method, self.max_iterations, self.beta, looks)
        self._window = Window(context, may_rerun=inputs.largest(self.model_runs) > 1)
        self._through = ThroughModel(
            replace(self._map, looks=Looks(looks.free)), self._window, self.guard.widen, self.model_runs
        )
        widths = None if taper is None else taper.widths
        self._tuning = tuning.Tuning(context, self._window, self._map.partition.count, widths)

    def _place_sensors(self) -> None:
        if self._map.partition.tiles is not None:
            self._map.partition.tiles.place_sensors(self._context.layout)

    def _memory_from(self, ensemble: Tensor, step: int) -> Memory:
        memory = self._tuning.first_memory(ensemble, step) | widening.first_memory(ensemble)
        return memory | {"signs": stirring.signs(ensemble)}

    def _plain(self, forecast: Problem, bend: Tensor) -> tuple[_Plain, Tensor]:
        """The guarded update, and the experiments in which it should be iterated through the model."""
        widens, trace = self._map.looks.any(forecast.memory["widening"] > 0), None
        problem = widening.widened(forecast, isinstance(self._map.taper, SensedTaper)) if widens else forecast
        if problem.traced is not None and self._map.partition.tiles is None:
            trace = IterationTrace.empty(problem.traced, self._map.longest, problem.mean)
        found = self._map.guarded(problem, self.guard, trace) | {"model_runs": problem.each(1.0)}
        return (problem, found, trace), self._through.needed(problem, found, bend)

    def update(self, problem: Problem) -> Analysis:
        """With its adaptive inflation, and with all that was learned as its memory."""
        (bend, modelled), partition = self._window.measured(problem), self._map.partition
        forecast = self._tuning.checked(problem, bend)
        (problem, found, trace), bent = self._map.looks.through(lambda: self._plain(forecast, bend))
        if len(bent):
            found = self._through.improved(problem, found, bent, modelled)
        evidence, alarms = Evidence(*(found[name] for name in Evidence._fields)), found["guard_weight"] > 0
        memory = self._tuning.weighed(forecast, evidence, alarms.any(1), found["scanned"].any(1))
        series = {name: found[name].mean(1) for name in ("iterations", "guard_weight")}
        series |= {"model_runs": found["model_runs"], "widening": memory["widening"].mean(1)}
        series |= self._tuned_series(problem)
        anomalies = found["anomalies"]
        if self._learns_inflation:
            anomalies, series["inflation"] = self._tuning.inflated(memory, evidence, anomalies, found["prior_variance"])
        climate = self.guard._variances(problem).detach()
        lost = partition.means((problem.variances.detach() / climate).nan_to_num().clamp(max=1))
        memory |= self._tuning.learned(memory, evidence, partition.spread_out(alarms), lost)
        if self.guard.widen:
            memory |= widening.strained(
                replace(forecast, memory=memory), evidence.surprise, climate, problem is not forecast
            )
        return Analysis(found["mean"], anomalies, series, memory, trace)

    def _analyse(self, problem: Problem) -> Analysis:
        analysis = self._updated(problem)
        analysis.anomalies, doubted = self._inflated(problem, analysis.anomalies), ~trust.holds(analysis.memory)
        analysis = self.guard._finish(problem, analysis, problem.each(self.beta), doubted)
        if self._stirs:
            limits = self.guard._limits(problem, analysis.mean)
            analysis = stirring.stirred(problem, analysis, doubted, limits, self._context.backend)
        analysis.memory |= self._window.opened(analysis.ensemble, problem.step)
        return analysis
