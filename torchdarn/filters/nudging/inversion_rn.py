"""Residual nudging by observation inversion (Luo and Hoteit 2012), around any filter."""

import copy
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchdarn.analysis.guard import guard_of
from torchdarn.analysis.memory import Memory
from torchdarn.analysis.problem import Analysis, Context, Problem
from torchdarn.errors import InputError
from torchdarn.filters import declarations
from torchdarn.filters.contract import BoundFilter, Filter, Traits
from torchdarn.filters.nudging.linearity import require_linear
from torchdarn.filters.settings import inner_class
from torchdarn.numerics import linalg, statistics
from torchdarn.numerics.covariance import odd_units
from torchdarn.numerics.inputs import PerExperiment
from torchdarn.observations.observed import Observed
from torchdarn.observations.operators import BoundPointwise
from torchdarn.observations.wrapped import Wrapped
from torchdarn.solvers import jacobians


def _inversion(observed: Observed, like: Tensor) -> Tensor:
    """The solution of H x = y with the least norm."""
    origin = torch.zeros_like(like)
    if isinstance(observed.operator, BoundPointwise):
        return origin.index_copy(1, observed.operator.indices, observed.values)
    operator = jacobians.whitened_jacobian(observed, origin, jacobians.resolve(None, observed.operator), origin + 1)
    wraps = isinstance(observed.operator, Wrapped)  # then it is linear only near the forecast
    target = observed.misfit(like) + linalg.apply(operator, like) if wraps else observed.misfit(origin)
    # The pseudo-inverse would take a variable in a far larger unit for one that no sensor reads.
    weights = odd_units(operator.square().sum(1), 1 / torch.finfo(like.dtype).eps)
    return linalg.apply(torch.linalg.pinv(operator / weights[:, None]), target) / weights


class InversionRN(Filter):
    """The analysis mean x of `inner` becomes c·x + (1 - c)·x°, with H x° = y and c = min(1, β√p / ‖r‖_R).

    This is residual nudging by observation inversion (Luo and Hoteit 2012).

    `inner` is a filter, or the name of one, which then gets all settings but `beta`. By default it is the ETKF.
    """

    _traits = Traits(name="inversion_rn", title="residual nudging by inversion", wraps=True)

    def __init__(self, *, inner: Filter | str | None = None, beta: PerExperiment = 1.0, **settings: Any) -> None:
        super().__init__(beta=beta)
        if not isinstance(inner, Filter):
            self.inner = inner_class(inner, type(self))(**settings)
        elif settings.keys() <= {"bounds"}:
            self.inner = copy.copy(inner) if settings else inner
            self.inner.guard = guard_of(inner.guard or False, settings.get("bounds"))
        else:
            raise InputError(f"give {', '.join(settings)} to the inner filter itself")
        self.exact_noise = self.inner.exact_noise

    def _prepare(self, context: Context) -> None:
        require_linear(context, "inversion_rn")
        self._inner = BoundFilter(self.inner, context)
        self.inner, self._looks_back = self._inner.settings, self._inner.looks_back

    def _start_memory(self, ensemble: Tensor, step: int) -> Memory:
        return self._inner.first_memory | self._inner.start_memory(ensemble, step)

    def _place_sensors(self) -> None:
        self._inner.place_sensors()

    def _resolved_defaults(self) -> dict[str, object]:
        name = self._inner.traits.name if declarations.is_built_in(self.inner) else type(self.inner).__name__
        return self._inner.resolved_defaults() | {"inner": name, "beta": self.beta}

    def update(self, problem: Problem) -> Analysis:
        analysis, observed = self._inner.analyse(problem), problem.observed
        # A hair inside the bound, so that rounding does not leave the result outside it.
        bound = problem.each(self.beta) * observed.count.sqrt() * (1 - torch.finfo(problem.mean.dtype).eps ** 0.7)
        kept = (bound / observed.residual_norm(analysis.mean)).clamp(max=1)
        mean = torch.lerp(_inversion(observed, analysis.mean), analysis.mean, kept[:, None])
        if (guard := self._inner.guard) is not None and guard.bounds.hard is not None:
            mean, analysis.anomalies = statistics.split(guard.bounds.clamp_to_hard(mean[:, None] + analysis.anomalies))
        return self._inner.move_mean(replace(analysis, series=analysis.series | {"nudging": 1 - kept}), mean)
