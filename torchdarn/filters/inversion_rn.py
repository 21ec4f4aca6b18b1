"""Residual nudging by observation inversion (Luo and Hoteit 2012), around any filter."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchdarn.errors import InputError
from torchdarn.filters.etkf import ETKF
from torchdarn.numerics import linalg
from torchdarn.observations.observed import Observed
from torchdarn.observations.operators import Pointwise
from torchdarn.solvers import jacobians
from torchdarn.updates.base import Filter
from torchdarn.updates.linearity import require_linear
from torchdarn.updates.problem import Analysis, Context, Memory, Problem


def _inversion(observed: Observed, like: Tensor) -> Tensor:
    """The solution of H x = y with the least norm."""
    origin = torch.zeros_like(like)
    if isinstance(observed.operator, Pointwise):
        return origin.index_copy(1, observed.operator.indices, observed.values)
    operator = jacobians.whitened_jacobian(observed, origin, jacobians.resolve(None, observed.operator), origin + 1)
    return linalg.apply(torch.linalg.pinv(operator), observed.misfit(origin))


class InversionRN(Filter):
    """The analysis mean x of `inner` becomes c·x + (1 - c)·x°, with H x° = y and c = min(1, β√p / ‖r‖_R)."""

    def __init__(self, *, inner: Filter | None = None, beta: Any = 1.0) -> None:
        super().__init__(beta=beta)
        self.inner = ETKF() if inner is None else inner
        if not isinstance(self.inner, Filter):
            raise InputError(f"inner must be a filter such as ETKF(), got {inner!r}")
        self.exact_noise = self.inner.exact_noise

    def _batch_sizes(self) -> dict[str, int]:
        return self.inner._batch_sizes() | super()._batch_sizes()

    def _prepare(self, context: Context) -> None:
        require_linear(context, "inversion_rn")
        self.inner, self._inner_memory = self.inner._bind(context)

    def _first_memory(self, context: Context) -> Memory:
        return self._inner_memory

    def _memory_from(self, ensemble: Tensor, step: int) -> Memory:
        return self.inner._memory_from(ensemble, step)

    def _working_values(self, members: int, size: int, sensors: int) -> int:
        return self.inner._working_values(members, size, sensors)

    def _values_at_once(self, members: int, size: int, sensors: int) -> int:
        return self.inner._values_at_once(members, size, sensors)

    def _update(self, problem: Problem) -> Analysis:
        analysis, observed = self.inner._analyse(problem), problem.observed
        # A hair inside the bound, so that rounding does not leave the result outside it.
        bound = problem.each(self.beta) * observed.count.sqrt() * (1 - torch.finfo(problem.mean.dtype).eps ** 0.7)
        kept = (bound / observed.residual_norm(analysis.mean)).clamp(max=1)
        mean = torch.lerp(_inversion(observed, analysis.mean), analysis.mean, kept[:, None])
        return self.inner._moved(replace(analysis, series=analysis.series | {"nudging": 1 - kept}), mean)
