"""Residual nudging by observation inversion (Luo and Hoteit 2012), around any filter."""

import copy
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchdarn.analysis.guard import Guard
from torchdarn.analysis.problem import Analysis, Context, Memory, Problem
from torchdarn.config import filters
from torchdarn.errors import InputError
from torchdarn.filters.base import Filter
from torchdarn.filters.kalman.etkf import ETKF
from torchdarn.filters.nudging.linearity import require_linear
from torchdarn.numerics import linalg, statistics
from torchdarn.numerics.inputs import PerExperiment, Setting
from torchdarn.numerics.limits import Limits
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
    return linalg.apply(torch.linalg.pinv(operator), target)


class InversionRN(Filter):
    """The analysis mean x of `inner` becomes c·x + (1 - c)·x°, with H x° = y and c = min(1, β√p / ‖r‖_R).

    `inner` is a filter, or the name of one, which then gets all settings but `beta`. By default it is the ETKF.
    """

    _name = "inversion_rn"
    _title = "residual nudging by inversion"

    def __init__(self, *, inner: Filter | str | None = None, beta: PerExperiment = 1.0, **settings: Any) -> None:
        super().__init__(beta=beta)
        if not isinstance(inner, Filter):
            self.inner = self._inner_class(inner)(**settings)
        elif settings.keys() <= {"bounds"}:
            self.inner = copy.copy(inner) if settings else inner
            self.inner.guard = Guard._of(inner.guard or False, settings.get("bounds"))
        else:
            raise InputError(f"give {', '.join(settings)} to the inner filter itself")
        self.exact_noise, self._looks_back = self.inner.exact_noise, self.inner._looks_back

    @classmethod
    def _inner_class(cls, name: object) -> type[Filter]:
        names = [other for other in filters.listed() if other != cls._name]
        if name is not None and name not in names:
            raise InputError(f"inner must be a filter such as ETKF(), or one of {', '.join(names)}; got {name!r}")
        return ETKF if name is None else filters.listed()[str(name)].loaded()

    @classmethod
    def _config_keys(cls, given: dict[str, Any]) -> dict[str, bool]:
        return cls._inner_class(given.get("inner"))._config_keys(given) | {"inner": False, "beta": True}

    def _in_use(self) -> dict[str, Any]:
        name = self.inner._name if self.inner._is_built_in() else type(self.inner).__name__
        return self.inner._in_use() | {"inner": name, "beta": self.beta}

    def _batch_sizes(self) -> dict[str, int]:
        return self.inner._batch_sizes() | super()._batch_sizes()

    def _limits(self, like: Tensor) -> Limits | None:
        return self.inner._limits(like)

    def _smoothing_width(self, like: Tensor) -> Setting | str:
        return self.inner._smoothing_width(like)

    def _place_sensors(self) -> None:
        self.inner._place_sensors()

    def _prepare(self, context: Context) -> None:
        require_linear(context, "inversion_rn")
        self.inner, self._inner_memory = self.inner._bind(context)

    def _starting_memory(self, context: Context) -> Memory:
        return self._inner_memory

    def _memory_from(self, ensemble: Tensor, step: int) -> Memory:
        return self.inner._memory_from(ensemble, step)

    def _working_values(self, members: int, size: int, sensors: int) -> int:
        return self.inner._working_values(members, size, sensors)

    def _values_at_once(self, members: int, size: int, sensors: int) -> int:
        return self.inner._values_at_once(members, size, sensors)

    def update(self, problem: Problem) -> Analysis:
        analysis, observed = self.inner._analyse(problem), problem.observed
        # A hair inside the bound, so that rounding does not leave the result outside it.
        bound = problem.each(self.beta) * observed.count.sqrt() * (1 - torch.finfo(problem.mean.dtype).eps ** 0.7)
        kept = (bound / observed.residual_norm(analysis.mean)).clamp(max=1)
        mean = torch.lerp(_inversion(observed, analysis.mean), analysis.mean, kept[:, None])
        if self.inner.guard is not None and isinstance(self.inner.guard.bounds, list):
            mean, analysis.anomalies = statistics.split(
                self.inner.guard._within_hard_bounds(mean[:, None] + analysis.anomalies)
            )
        return self.inner._moved(replace(analysis, series=analysis.series | {"nudging": 1 - kept}), mean)
