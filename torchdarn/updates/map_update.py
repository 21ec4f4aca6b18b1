"""The MAP update of each domain, with the tapered ensemble covariance C.

The mean minimises Φ = ‖y - H(x)‖²_R + ‖x - xᵇ‖²_C. The anomalies X' become X' - K̃ J X', with the square-root gain
K̃ = C Jᵀ L⁻ᵀ(L + I)⁻¹ (Andrews 1968), L Lᵀ = J C Jᵀ + I, and the whitened J at the analysis.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchdarn.numerics import inputs, linalg, statistics
from torchdarn.numerics.inputs import Setting
from torchdarn.solvers import scan
from torchdarn.solvers.gauss_newton import Linearisation, MapProblem, Minimum, minimise
from torchdarn.solvers.looks import Looks
from torchdarn.solvers.trace import IterationTrace
from torchdarn.updates import noise_scale, widening
from torchdarn.updates.domains import Domains, Fields, Partition
from torchdarn.updates.evidence import Evidence
from torchdarn.updates.guard import Guard, climb
from torchdarn.updates.problem import Analysis, Problem
from torchdarn.updates.sensed import Whole
from torchdarn.updates.tapers import SensedTaper, Taper


class _Prior(NamedTuple):
    problem: MapProblem
    anomalies: Tensor
    taper: Tensor | None
    caps: Tensor  # on the iterations
    whole: Whole | None = None  # if the domain has only the sensed variables


class _Solution(NamedTuple):
    problem: MapProblem  # with the scan's substitutes
    minimum: Minimum
    linear: Linearisation
    weights: Tensor  # [domain, member, sensor]: the anomalies lose weights · J C

    @property
    def innovation(self) -> Tensor:
        """That of the linear problem which has the same minimum."""
        return self.linear.reduced(self.minimum.misfit) + linalg.apply(self.linear.jacobian, self.minimum.shift)

    @property
    def cost(self) -> Tensor:
        """Φ, without the parts that say nothing about the prior: stand-ins, and misfits that no state could remove."""
        misfit, substitutes = self.minimum.misfit, self.problem.substitutes
        cost = torch.where(self.weights[:, 0, 0].isfinite(), self.minimum.cost, torch.inf)
        if substitutes is not None and self.problem.observed.operator.is_skewed:  # nearly all are stand-ins
            squares = torch.where(substitutes.replaced, substitutes.squares, misfit.square()).sum(-1)
            share = (self.linear.root.shape[-1] / self.problem.observed.count).clamp(max=1)
            return cost - misfit.square().sum(-1) + share * squares
        if self.linear.basis is not None:
            return cost - misfit.square().sum(-1) + self.linear.reduced(misfit).square().sum(-1)
        return cost if substitutes is None else cost - (misfit.square() * substitutes.replaced).sum(-1)

    def analysis(self, prior: _Prior) -> Analysis:
        if (whole := prior.whole) is None:
            mean = prior.problem.background + self.minimum.shift
            before, after = prior.anomalies, prior.anomalies - self.weights @ self.linear.cross
        else:
            controls = torch.cat([self.minimum.control[:, None], self.weights @ self.linear.jacobian], dim=1)
            shifts = whole.shifts(controls, whole.anomalies)
            mean, before, after = whole.mean + shifts[:, 0], whole.anomalies, whole.anomalies - shifts[:, 1:]
        series = {"iterations": self.minimum.counts, "cost": self.cost, "prior_variance": statistics.variance(before)}
        return Analysis(mean, after, series)


def _covariance(anomalies: Tensor, taper: Tensor | None) -> Tensor:
    covariance = anomalies.mT @ (anomalies / (anomalies.shape[1] - 1))
    return covariance if taper is None else covariance * taper


@dataclass(frozen=True)
class MapUpdate:
    """Its results are fields [batch, ..., state] and numbers [batch, region], by name."""

    partition: Partition
    taper: Taper | None
    jacobian: str
    max_iterations: Setting
    beta: Setting
    looks: Looks

    @property
    def longest(self) -> int:
        return int(inputs.largest(self.max_iterations))

    def _prior(self, problem: Problem, domains: Domains) -> _Prior:
        anomalies, whole, taper = domains.cut(problem.anomalies), None, None
        if isinstance(self.taper, SensedTaper):
            whole = self.taper.whole(problem, domains)
            taper = whole.taper[..., whole.variables]
        elif self.taper is not None:
            taper = self.taper.of(problem, domains)
        covariance = _covariance(anomalies, taper)
        own = MapProblem(domains.observed(problem), domains.cut(problem.mean), covariance, self.jacobian)
        return _Prior(own, anomalies, taper, problem.each(self.max_iterations)[domains.experiments], whole)

    def _solve(self, prior: _Prior, trace: IterationTrace | None = None) -> _Solution:
        problem, control = scan.prepare(prior.problem, prior.anomalies, self.looks)
        minimum = minimise(problem, control, prior.caps, self.longest, self.looks, trace)
        linear = problem.linearise(minimum.shift)
        seen = linear.jacobian @ prior.anomalies.mT
        seen = torch.linalg.solve_triangular(linear.root + linalg.identity_like(linear.root), seen, upper=False)
        return _Solution(problem, minimum, linear, torch.linalg.solve_triangular(linear.root.mT, seen, upper=True).mT)

    def _widened(self, prior: _Prior, first: Analysis, at: Tensor, variances: Tensor, draws: Tensor) -> Analysis:
        """The update of the domains `at`, with these variances added to the variables that are to blame."""
        problem, anomalies = prior.problem.take(at), prior.anomalies[at]
        if prior.whole is None or prior.taper is None:
            variances = variances * widening.blame(problem, anomalies, first.mean[at])
            problem = replace(problem, covariance=problem.covariance + torch.diag_embed(variances))
            wider = _Prior(problem, anomalies + variances.sqrt()[:, None] * draws, None, prior.caps[at])
        else:  # noise at the sensors alone would only put spikes there
            variances = variances * widening.blame(problem, anomalies, first.mean[at][:, prior.whole.variables])
            whole = prior.whole.take(at).scaled(widening.factors(variances, anomalies))
            anomalies = whole.anomalies[..., whole.variables]
            problem = replace(problem, covariance=_covariance(anomalies, prior.taper[at]))
            wider = _Prior(problem, anomalies, None, prior.caps[at], whole)
        return self._solve(wider).analysis(wider)

    def _guarded(
        self,
        problem: Problem,
        guard: Guard,
        draws: Callable[[], Tensor],
        trace: IterationTrace | None,
        domains: Domains,
    ) -> Fields:
        prior = self._prior(problem, domains)
        solution = self._solve(prior, trace)
        first, linear, substitutes = solution.analysis(prior), solution.linear, solution.problem.substitutes
        distances = None if self.taper is None else self.taper.squared_distances(domains)
        scale = noise_scale.of(problem.memory)[domains.experiments]
        usual = None if (whole := problem.observed.usual_square) is None else whole[domains.experiments]
        sensors = prior.problem.observed.count
        evidence = Evidence.of(solution.innovation, sensors, linear, scale, prior.taper, distances, usual)
        count, beta = evidence.expected.clamp(min=1), problem.each(self.beta)[domains.experiments]
        if usual is not None:
            beta, evidence = beta * usual.sqrt(), evidence.of_likelihood(substitutes, usual)
        # An error of the first ensemble shows in Φ only as far as the sensors see the prior at all.
        excused = problem.memory["allowance"][domains.experiments] * (2 * evidence.freedom.amax(-1)).clamp(max=1)
        limit = widening.alarm_limit(count, beta) + excused.nan_to_num()

        def attempt(at: Tensor, weight: float) -> Analysis:
            own = domains.take(at)
            return self._widened(prior, first, at, weight * own.cut(guard._variances(problem)), own.cut(draws()))

        # The alarm is rare. Once it is raised, the prior is widened until the paper's bound holds.
        alarmed = ~(first.series["cost"] < limit) & guard.widen
        analysis = climb(attempt, first, beta.square() * count, self.looks, among=alarmed)
        never = torch.zeros_like(alarmed)
        scanned, split = (never, never) if substitutes is None else (substitutes.scanned, substitutes.split)
        found = {
            "mean": analysis.mean,
            "anomalies": analysis.anomalies,
            "limit": limit,
            "scanned": scanned,
            "split": split,
        }
        return found | analysis.series | (evidence if prior.whole is None else evidence.over(prior.whole))._asdict()

    def guarded(self, problem: Problem, guard: Guard, trace: IterationTrace | None) -> Fields:
        """The update of the forecast, made again with a wider prior in the domains where it fails the guard's test."""
        draws = cache(lambda: guard._draws(problem))
        return self.partition.solve(problem, partial(self._guarded, problem, guard, draws, trace))

    def plain(self, problem: Problem) -> Fields:
        def solve(domains: Domains) -> Fields:
            prior = self._prior(problem, domains)
            analysis = self._solve(prior).analysis(prior)
            return {"mean": analysis.mean, "anomalies": analysis.anomalies, "cost": analysis.series["cost"]}

        return self.partition.solve(problem, solve)

    def carried_back(self, problem: Problem, start: Tensor, noise: Tensor | None) -> Fields:
        """The update, regressed on the members at the `start` of the window and on the `noise` in their forecast."""

        def solve(domains: Domains) -> Fields:
            prior = self._prior(problem, domains)
            solution = self._solve(prior)
            controls = solution.minimum.control[:, None] - solution.weights @ solution.linear.jacobian

            def moved(field: Tensor) -> Tensor:
                if prior.whole is not None:
                    members = field[domains.experiments]
                    return members + prior.whole.shifts(controls, statistics.split(members)[1])
                members = domains.cut(field)
                covariance = prior.anomalies.mT @ statistics.split(members)[1] / (members.shape[1] - 1)
                return members + controls @ (covariance if prior.taper is None else covariance * prior.taper)

            return {"start": moved(start), "cost": solution.cost} | ({} if noise is None else {"noise": moved(noise)})

        return self.partition.solve(problem, solve)
