"""`GuardedMAP`: its settings, and its side of the contract with a run."""

import copy
from dataclasses import replace
from typing import Any, Literal

from torch import Tensor

from torchdarn.analysis.adaptive.linear_gaussian import LinearGaussianMode
from torchdarn.analysis.cycles import Completed, Cycles
from torchdarn.analysis.guard import Bounds, Guard
from torchdarn.analysis.localization.layout import is_adaptive, localizes
from torchdarn.analysis.localization.regions import SMALLEST_TILED
from torchdarn.analysis.memory import Memory
from torchdarn.analysis.problem import Analysis, Context, Problem
from torchdarn.errors import InputError
from torchdarn.filters.contract import Filter, Sizes, Traits
from torchdarn.filters.guarded_map import cycle, memory
from torchdarn.filters.guarded_map.domains.choice import dense_values
from torchdarn.filters.guarded_map.mechanisms import Mechanisms
from torchdarn.filters.guarded_map.setup import Setup
from torchdarn.numerics import inputs
from torchdarn.numerics.inputs import Array, PerExperiment, PerExperimentCount
from torchdarn.solvers import jacobians


class GuardedMAP(Filter):
    """A MAP update that tunes itself, runs the model again where it must, and inflates a prior that fails a test.

    It keeps the bound of residual nudging (Luo and Hoteit 2014) as a test on a maximum-likelihood update (Zupanski
    2005), with moment matching (Minka 2001) and multiple data assimilation (Emerick and Reynolds 2012).

    On a linear problem with more members than variables it is the Kalman filter. docs/method.md has the steps.

    Args:
        covariance, bounds: those of `Guard`.
        guard: False turns off the tests and their prior inflation, and leaves the bounds.
        jacobian: "analytic", "jacrev" or "differences". By default the first of them that the operator allows.
        max_iterations: the cap on the Gauss-Newton iterations of each update.
        model_runs: the cap on the runs of the model in a cycle, with the forecast. 1 never runs it again.
        rotate: by default only once the problem has shown itself to be nonlinear, and never across a bound.
    """

    _traits = Traits(
        name="guarded_map",
        title="guarded MAP",
        localizes=True,
        adapts=True,
        compiles=True,
        takes_any_likelihood=True,
        takes_slopes=True,
        adds_known_noise=True,
        whitens_by_correlation=True,
        not_in_configs=("covariance",),
    )
    _mechanisms = Mechanisms()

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
        self._rotates_if_nonlinear = rotate is None

    def update(self, problem: Problem) -> Analysis:
        """With its adaptive inflation, and with all that was learned as its memory."""
        return cycle.update_in_each_form(self._setup, problem)

    def _prepare(self, context: Context) -> None:
        assert self._bound_guard is not None
        settings = copy.copy(self)  # as a cycle of references would keep a large run's arrays until a full collection
        self._setup = Setup.of(settings, context, self._bound_guard, self._mechanisms, self._rotates_if_nonlinear)

    def _start_memory(self, ensemble: Tensor, step: int) -> Memory:
        return memory.start_memory(self._setup, ensemble, step)

    def _place_sensors(self) -> None:
        self._setup.place_sensors()

    def _analyse(self, problem: Problem) -> Analysis:
        setup = self._setup
        if type(self).update is not GuardedMAP.update:
            return cycle.finish(replace(setup, settings=self), problem, self._call_subclass(problem))
        if setup.fast_path.serves(setup, problem):
            return setup.backend.run(cycle.analyse, setup, problem)
        return cycle.analyse(setup, problem)

    def _runs_cycles(self) -> bool:
        return type(self).update is GuardedMAP.update and self._setup.fast_path.is_possible

    def _run_cycles(self, cycles: Cycles) -> Completed | None:
        setup = self._setup
        return (
            setup.backend.run(cycle.run_cycles, setup, cycles) if setup.fast_path.serves(setup, cycles.start) else None
        )

    def _call_subclass(self, problem: Problem) -> Analysis:
        analysis = self._call_update(problem)
        if LinearGaussianMode.read(analysis.memory).cusum is None:
            raise InputError(
                f"{type(self).__name__}.update must return the Analysis of GuardedMAP.update, which holds what was "
                "learned. Change its mean and anomalies"
            )
        return analysis

    def _resolved_defaults(self) -> dict[str, object]:
        return {"jacobian": self._setup.jacobian, "rotate": "auto" if self._rotates_if_nonlinear else self.rotate}

    def _working_values(self, sizes: Sizes) -> int:
        # Only the run's geometry settles this; a learned half-width is cut into tiles later than a fixed one.
        smallest = SMALLEST_TILED * (2 if is_adaptive(self.localization) else 1)
        tiled = localizes(self.localization) and sizes.size >= smallest
        own = (14 * sizes.members + 100) * sizes.size if tiled else dense_values(sizes.size, sizes.sensors)
        return super()._working_values(sizes) + own


def without(filter: GuardedMAP, *names: str) -> GuardedMAP:
    """A copy with these `Mechanisms` switched off."""
    copied = copy.copy(filter)
    copied._mechanisms = replace(filter._mechanisms, **dict.fromkeys(names, False))
    return copied
