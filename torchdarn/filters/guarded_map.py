"""The guarded MAP filter."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdarn import inputs
from torchdarn.covariance import take
from torchdarn.errors import InputError
from torchdarn.filters.base import Filter
from torchdarn.filters.guard import Guard, climb
from torchdarn.filters.problem import Analysis, Context, Problem
from torchdarn.filters.tiles import CORE, SMALLEST_TILED, Tiles
from torchdarn.observations.operators import Pointwise
from torchdarn.covariance import Dense
from torchdarn.solvers import jacobians
from torchdarn.solvers.gauss_newton import MapProblem, minimise

_TILE_VALUES = 2**20  # tiles are solved in groups whose covariances hold this many numbers


@dataclass(frozen=True)
class _Domains:
    """Small problems, solved side by side: whole experiments, or tiles of them."""

    prior: MapProblem
    anomalies: Tensor
    experiments: Tensor  # the position in the cycle's batch of each
    tiles: Tensor | None = None

    def take(self, rows: Tensor) -> "_Domains":
        tiles = None if self.tiles is None else self.tiles[rows]
        return _Domains(self.prior.take(rows), self.anomalies[rows], self.experiments[rows], tiles)


class GuardedMAP(Filter):
    """A MAP update with the localized ensemble covariance, repeated with a wider prior if it fails the guard's test."""

    def __init__(
        self,
        *,
        covariance: Any = None,
        bounds: Any = "auto",
        guard: bool = True,
        jacobian: str | None = None,
        max_iterations: Any = 12,
        inflation: Any = 1.05,
        localization: Any = "auto",
        **common: Any,
    ) -> None:
        own_guard = guard if isinstance(guard, Guard) else Guard(covariance=covariance, bounds=bounds, widen=guard)
        super().__init__(inflation=inflation, localization=localization, guard=own_guard, **common)
        self.jacobian = jacobian and inputs.choice(jacobian, "jacobian of guarded_map", jacobians.EXACT_METHODS)
        self.max_iterations = inputs.count(max_iterations, "max_iterations")

    def _prepare(self, context: Context) -> None:
        self.jacobian = jacobians.resolve(self.jacobian, context.operator)
        layout, self._tiles, self._taper = context.layout, None, None
        if (localization := layout.localization(self.localization)) is None:
            return
        points = layout.geometry.points
        if len(points) >= SMALLEST_TILED and self._is_local(context, localization.radius):
            self._tiles = Tiles(localization)
            if self.jacobian == "analytic" and not isinstance(context.operator, Pointwise):
                self.jacobian = "jacrev" if context.operator.differentiable else "differences"
        else:
            self._taper = localization.within(points)

    @staticmethod
    def _is_local(context: Context, radius: float) -> bool:
        geometry = context.layout.geometry
        placed = not np.isnan(geometry.points).any() and not np.isnan(context.layout.sensors).any()
        return placed and not isinstance(context.noise, Dense) and radius < geometry.reach(len(geometry.points) // 3)

    def _solve(self, domains: _Domains, caps: Tensor) -> Analysis:
        prior, anomalies = domains.prior, domains.anomalies
        minimum = minimise(prior, caps[domains.experiments], int(inputs.largest(self.max_iterations)))
        mean = prior.background + minimum.shift
        jacobian, cross, root = prior.linearise(mean)
        # Andrews' square-root gain C Jᵀ L⁻ᵀ(L + I)⁻¹, with the Jacobian at the analysis.
        seen = jacobian @ anomalies.mT
        seen = torch.linalg.solve_triangular(root + torch.eye(root.shape[-1], dtype=root.dtype, device=root.device), seen, upper=False)
        anomalies = anomalies - torch.linalg.solve_triangular(root.mT, seen, upper=True).mT @ cross
        cost = minimum.cost + 0 * anomalies[:, 0, 0]
        return Analysis(mean, anomalies, {"iterations": minimum.counts, "cost": cost})

    def _guarded(self, problem: Problem, domains: _Domains, noise: Any) -> Analysis:
        assert self.guard is not None
        caps = problem.each(self.max_iterations)
        first = self._solve(domains, caps)
        if not self.guard.widen:
            return first
        variances = self.guard._variances(problem)

        def attempt(positions: Tensor, weight: float) -> Analysis:
            part = domains.take(positions)
            if self._tiles is None or part.tiles is None:
                own, draws = variances[part.experiments], noise()[part.experiments]
            else:
                own, draws = (self._tiles.cut(field, part.experiments, part.tiles) for field in (variances, noise()))
            prior = replace(part.prior, covariance=part.prior.covariance + torch.diag_embed(weight * own))
            return self._solve(replace(part, prior=prior, anomalies=part.anomalies + weight**0.5 * draws), caps)

        limits = problem.each(self.beta)[domains.experiments].square() * domains.prior.observed.count.clamp(min=1)
        return climb(attempt, first, limits)

    def _update(self, problem: Problem) -> Analysis:
        raise NotImplementedError

    def _guarded_update(self, problem: Problem) -> Analysis:
        from functools import cache
        noise = cache(lambda: self.guard._noise(problem))
        anomalies = problem.anomalies
        covariance = anomalies.mT @ anomalies / (anomalies.shape[1] - 1)
        if self._taper is not None:
            covariance = covariance * take(self._taper, problem.rows)
        prior = MapProblem(problem.observed, problem.mean, covariance, self.jacobian)
        return self._guarded(problem, _Domains(prior, anomalies, torch.arange(len(anomalies), device=anomalies.device)), noise)
