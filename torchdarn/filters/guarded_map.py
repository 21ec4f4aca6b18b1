"""The guarded MAP filter."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdarn import inputs, linalg, memory_limit
from torchdarn.covariance import Dense, take
from torchdarn.filters.base import Filter
from torchdarn.filters.guard import Guard, adaptive_inflation, climb
from torchdarn.filters.problem import Analysis, Context, Problem
from torchdarn.filters.tiles import SMALLEST_TILED, Tiles
from torchdarn.solvers import jacobians, scan
from torchdarn.solvers.gauss_newton import MapProblem, minimise
from torchdarn.solvers.trace import IterationTrace

_GROUP_VALUES = 2**20  # tiles are solved in groups whose covariances hold this many numbers
_Cut = Callable[[Tensor, Tensor], Tensor]  # (field of the whole batch, positions of domains) -> the domains' parts


@dataclass(frozen=True)
class _Domains:
    """Small problems that are solved side by side: whole experiments, or tiles of them."""

    prior: MapProblem
    anomalies: Tensor
    caps: Tensor

    def take(self, rows: Tensor) -> "_Domains":
        return _Domains(self.prior.take(rows), self.anomalies[rows], self.caps[rows])


def _dense_values(size: int, sensors: int) -> int:
    return 8 * size**2 + 30 * sensors * size


class GuardedMAP(Filter):
    """A MAP update with the localized ensemble covariance, made again with a wider prior if it fails the guard's test.

    The mean minimises ‖y - H(x)‖²_R + ‖x - xᵇ‖²_C for C = taper ∘ P. The anomalies X' become X' - K̃ J X', with the
    square-root gain K̃ = C Jᵀ L⁻ᵀ(L + I)⁻¹ (Andrews 1968), L Lᵀ = J C Jᵀ + I, and the whitened J at the analysis.

    Args:
        covariance, bounds: those of `Guard`.
        guard: False turns off the test, the widening and the adaptive inflation, and leaves the bounds.
        jacobian: "analytic", "jacrev" or "differences". By default the first of them that the operator allows.
        max_iterations: the cap on the Gauss-Newton iterations of each attempt.
    """

    guard: Guard

    def __init__(
        self,
        *,
        covariance: Any = None,
        bounds: Any = "auto",
        guard: Guard | bool = True,
        jacobian: str | None = None,
        max_iterations: Any = 12,
        inflation: Any = 1.02,
        localization: Any = "auto",
        **common: Any,
    ) -> None:
        if not isinstance(guard, Guard):
            guard = Guard(covariance=covariance, bounds=bounds, widen=guard)
        super().__init__(inflation=inflation, localization=localization, guard=guard, **common)
        self.jacobian = jacobian and inputs.choice(jacobian, "jacobian of guarded_map", jacobians.EXACT_METHODS)
        self.max_iterations = inputs.count(max_iterations, "max_iterations", high=1000)

    def _working_values(self, members: int, size: int, sensors: int) -> int:
        tiled = size >= SMALLEST_TILED and self._localizes
        own = (12 * members + 400) * size if tiled else _dense_values(size, sensors)
        return super()._working_values(members, size, sensors) + own

    def _prepare(self, context: Context) -> None:
        operator, layout, like = context.operator, context.layout, context.first_ensemble
        self._method = jacobians.resolve(self.jacobian, operator)
        self._longest = int(inputs.largest(self.max_iterations))
        self._tiles, self._taper = None, None
        localization, size = layout.localization(self.localization), like.shape[-1]
        if localization is not None and size >= SMALLEST_TILED and self._is_local(context, localization.radius):
            self._tiles = Tiles(localization)
            if self._method == "analytic" and not operator.pointwise:  # the user's matrix spans the whole state
                self._method = "jacrev" if operator.differentiable else "differences"
            return
        memory_limit.require(len(like) * _dense_values(size, operator.size), like)
        self._taper = localization.within(layout.geometry.points) if localization else None

    @staticmethod
    def _is_local(context: Context, radius: float) -> bool:
        geometry = context.layout.geometry
        placed = not np.isnan(geometry.points).any() and not np.isnan(context.layout.sensors).any()
        return placed and not isinstance(context.noise, Dense) and radius < geometry.reach(len(geometry.points) // 3)

    def _solve(self, domains: _Domains, trace: IterationTrace | None = None) -> Analysis:
        prior, control = scan.prepare(domains.prior, domains.anomalies)
        minimum = minimise(prior, control, domains.caps, self._longest, trace)
        jacobian, cross, root = prior.linearise(minimum.shift)
        seen = jacobian @ domains.anomalies.mT
        seen = torch.linalg.solve_triangular(root + linalg.identity_like(root), seen, upper=False)
        anomalies = domains.anomalies - torch.linalg.solve_triangular(root.mT, seen, upper=True).mT @ cross
        cost = torch.where(anomalies[:, 0, 0].isfinite(), minimum.cost, torch.inf)
        if prior.substitutes is not None:  # a stand-in's misfit says nothing about the real observation
            cost = cost - (minimum.misfit.square() * prior.substitutes.replaced).sum(-1)
        series = {"iterations": minimum.counts, "cost": cost}
        return Analysis(prior.background + minimum.shift, anomalies, series, trace=trace)

    def _guarded(
        self,
        problem: Problem,
        domains: _Domains,
        beta: Tensor,
        cut: _Cut,
        noise: Callable[[], Tensor],
        trace: IterationTrace | None = None,
    ) -> Analysis:
        def attempt(positions: Tensor, weight: float) -> Analysis:
            part = domains.take(positions)
            widening = torch.diag_embed(weight * cut(self.guard._variances(problem), positions))
            prior = replace(part.prior, covariance=part.prior.covariance + widening)
            return self._solve(_Domains(prior, part.anomalies + weight**0.5 * cut(noise(), positions), part.caps))

        analysis, count = self._solve(domains, trace), domains.prior.observed.count.clamp(min=1)
        if self.guard.widen:
            analysis = climb(attempt, analysis, beta.square() * count)
            analysis.anomalies = analysis.anomalies * adaptive_inflation(analysis.series["cost"], count)[:, None, None]
        return analysis

    def _guarded_update(self, problem: Problem) -> Analysis:
        return self._update(problem)  # the guard works inside it, on the covariance and for each domain

    def _update(self, problem: Problem) -> Analysis:
        noise = cache(lambda: self.guard._noise(problem))
        if self._tiles is not None:
            return self._update_tiles(problem, self._tiles, noise)
        anomalies = problem.anomalies
        covariance = anomalies.mT @ (anomalies / (anomalies.shape[1] - 1))
        if self._taper is not None:
            covariance = covariance * take(self._taper, problem.rows)
        prior = MapProblem(problem.observed, problem.mean, covariance, self._method)
        domains = _Domains(prior, anomalies, problem.each(self.max_iterations))
        trace = None if problem.traced is None else IterationTrace.empty(problem.traced, self._longest, problem.mean)
        return self._guarded(problem, domains, problem.each(self.beta), lambda field, at: field[at], noise, trace)

    def _update_group(self, problem: Problem, tiles: Tiles, group: Tensor, noise: Callable[[], Tensor]) -> Analysis:
        experiments, own = group // tiles.count, group % tiles.count
        anomalies = tiles.cut(problem.anomalies, experiments, own)
        taper = tiles.taper[problem.rows[experiments] % len(tiles.taper), own]
        covariance = taper * (anomalies.mT @ (anomalies / (anomalies.shape[1] - 1)))
        observed = tiles.observed(problem.observed, problem.mean, experiments, own)
        prior = MapProblem(observed, tiles.cut(problem.mean, experiments, own), covariance, self._method)
        domains = _Domains(prior, anomalies, problem.each(self.max_iterations)[experiments])
        beta = problem.each(self.beta)[experiments]
        return self._guarded(
            problem, domains, beta, lambda field, at: tiles.cut(field, experiments[at], own[at]), noise
        )

    def _update_tiles(self, problem: Problem, tiles: Tiles, noise: Callable[[], Tensor]) -> Analysis:
        everything = torch.arange(len(problem.mean) * tiles.count, device=problem.mean.device)
        groups = everything.split(max(1, _GROUP_VALUES // tiles.taper[0, 0].numel()))
        parts = Analysis.gathered([self._update_group(problem, tiles, group, noise) for group in groups], everything)
        series = {name: values.reshape(-1, tiles.count).mean(1) for name, values in parts.series.items()}
        return Analysis(tiles.join(parts.mean), tiles.join(parts.anomalies), series)
