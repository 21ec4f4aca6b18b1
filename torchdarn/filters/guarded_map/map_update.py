"""The MAP update of each domain: its mean minimises Φ = ‖y - H(x)‖²_R + ‖x - xᵇ‖²_C, with the tapered covariance C."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchdarn.analysis.adaptive.evidence import Evidence
from torchdarn.analysis.guard import Guard, climb
from torchdarn.analysis.problem import Analysis, Problem
from torchdarn.filters.guarded_map import moment_matching, prior_inflation
from torchdarn.filters.guarded_map.domains import covariances
from torchdarn.filters.guarded_map.domains.partition import Domains, Fields, Partition
from torchdarn.filters.guarded_map.domains.sensed import Whole
from torchdarn.filters.guarded_map.domains.tapers import SensedTaper, Taper
from torchdarn.filters.guarded_map.gauss_newton import MapProblem, Minimum, minimise
from torchdarn.filters.guarded_map.jacobian.sparsity import Sparsity
from torchdarn.filters.guarded_map.square_root import Conclusion, Test, concluded, cost_of_prior
from torchdarn.numerics import inputs, statistics
from torchdarn.numerics.backend import Backend
from torchdarn.numerics.host_sync import HostSync
from torchdarn.numerics.inputs import Setting
from torchdarn.solvers.jacobians import is_tall
from torchdarn.solvers.trace import IterationTrace

# Past these a domain's matrices leave the cache, and LAPACK is as quick as the kernels, or quicker.
_LARGEST_SIDE, _MOST_SLOPES = 512, 2**14
_TORCH = Backend("torch")


class _Prior(NamedTuple):
    problem: MapProblem
    anomalies: Tensor
    taper: Tensor | None
    caps: Tensor  # on the iterations
    whole: Whole | None = None  # if the domain has only the sensed variables
    misfits: Tensor | None = None  # of the members, if they are known


class _Solution(NamedTuple):
    problem: MapProblem  # with the scan's substitutes
    minimum: Minimum
    found: Conclusion

    def analysis(self, whole: Whole | None) -> Analysis:
        mean, anomalies, variance, cost, controls = self.found[:5]
        if whole is not None:
            assert controls is not None
            shifts = whole.shifts(torch.cat([self.minimum.control[:, None], controls], dim=1), whole.anomalies)
            mean, anomalies = whole.mean + shifts[:, 0], whole.anomalies - shifts[:, 1:]
            variance = statistics.variance(whole.anomalies)
        return Analysis(mean, anomalies, {"iterations": self.minimum.counts, "cost": cost, "prior_variance": variance})


@dataclass(frozen=True)
class MapUpdate:
    """Its results are fields [batch, ..., state] and numbers [batch, region], by name."""

    partition: Partition
    taper: Taper | None
    jacobian: str
    sparsity: Sparsity
    max_iterations: Setting
    beta: Setting
    sync: HostSync
    backend: Backend

    @cached_property
    def longest(self) -> int:
        return int(inputs.largest(self.max_iterations))

    def _prior(self, problem: Problem, domains: Domains) -> _Prior:
        anomalies, whole, taper = domains.cut(problem.anomalies), None, None
        pattern, size = self.sparsity.of(problem).take(domains.regions), anomalies.shape[-1]
        _, sensors, places = pattern.places.shape
        fits = max(sensors, size) <= _LARGEST_SIDE and sensors * places <= _MOST_SLOPES and not is_tall(sensors, size)
        backend = self.backend if fits else _TORCH
        if isinstance(self.taper, SensedTaper):
            whole = self.taper.whole(problem, domains, self.backend)
            taper = whole.taper[..., whole.variables]
        elif self.taper is not None:
            taper = self.taper.of(problem, domains, self.backend)
        covariance = backend.choose("covariances.covariance", covariances.covariance, anomalies)(anomalies, taper)
        observed, background = domains.observed(problem, pattern), domains.cut(problem.mean)
        own = MapProblem(observed, background, covariance, self.jacobian, pattern, self.sync, backend)
        # Without a pattern a sensor may read past its tile, where the tile's members do not vary.
        misfits = None if domains.tiles and pattern.is_full else domains.sensed(problem.misfits, observed)
        return _Prior(own, anomalies, taper, domains.each(problem.each(self.max_iterations)), whole, misfits)

    def _solve(
        self, prior: _Prior, test: Test | None = None, trace: IterationTrace | None = None, with_controls: bool = False
    ) -> _Solution:
        problem, start = moment_matching.prepare(prior.problem, prior.anomalies, prior.misfits)
        minimum = minimise(problem, start, prior.caps, self.longest, trace)
        conclude = problem.backend.choose("square_root.concluded", concluded, start.shift)
        given = problem.slopes(minimum.shift), prior.anomalies, minimum, cost_of_prior(problem, minimum), test
        return _Solution(problem, minimum, Conclusion(*conclude(problem, *given, with_controls or bool(prior.whole))))

    def _widened(self, prior: _Prior, at: Tensor, variances: Tensor, draws: Tensor) -> Analysis:
        """The update of the domains `at`, with these variances added."""
        problem, anomalies = prior.problem.take(at), prior.anomalies[at]
        if prior.whole is None or prior.taper is None:
            problem = replace(problem, covariance=problem.covariance + torch.diag_embed(variances))
            wider = _Prior(problem, anomalies + variances.sqrt()[:, None] * draws, None, prior.caps[at])
        else:  # noise at the sensors alone would only put spikes there
            whole = prior.whole.take(at).scaled(prior_inflation.factors(variances, anomalies))
            anomalies = whole.anomalies[..., whole.variables]
            problem = replace(problem, covariance=covariances.covariance(anomalies, prior.taper[at]))
            wider = _Prior(problem, anomalies, None, prior.caps[at], whole)
        return self._solve(wider).analysis(wider.whole)

    def _test(self, problem: Problem, domains: Domains, prior: _Prior) -> Test:
        beta, usual = domains.each(problem.each(self.beta)), problem.observed.usual_square
        if usual is not None:
            beta = beta * (usual := domains.each(usual)).sqrt()
        allowance, noise_sums = domains.each(problem.memory["allowance"]), domains.each(problem.memory["noise_sums"])
        distances = None if self.taper is None else self.taper.distances(domains)
        return Test(beta, allowance, noise_sums, usual, prior.taper, distances)

    def _guarded(
        self, problem: Problem, guard: Guard, drawn: list[Tensor], trace: IterationTrace | None, domains: Domains
    ) -> Fields:
        prior = self._prior(problem, domains)
        solution = self._solve(prior, test := self._test(problem, domains, prior), trace)
        *_, limit, alarmed, parts = solution.found
        assert limit is not None and alarmed is not None and parts is not None
        analysis, evidence, substitutes = solution.analysis(prior.whole), Evidence(*parts), solution.problem.substitutes
        if test.usual_square is not None and substitutes is not None:
            evidence = evidence.of_likelihood(substitutes, prior.problem.pattern, test.usual_square)
        # The alarm is rare. Once it is raised, the prior is widened until the paper's bound holds.
        if guard.widen and self.sync.any(alarmed):
            drawn += [] if drawn else [guard._draws(problem)]
            rows, mean = alarmed.nonzero()[:, 0], solution.found.mean
            blame = prior_inflation.blame(prior.problem.take(rows), prior.anomalies[rows], mean[rows])
            variances = domains.cut(guard._variances(problem)) * torch.zeros_like(mean).index_copy(0, rows, blame)

            def attempt(at: Tensor, weight: float) -> Analysis:
                return self._widened(prior, at, weight * variances[at], domains.take(at).cut(drawn[0]))

            bound = test.beta.square() * evidence.expected.clamp(min=1)
            analysis = climb(attempt, analysis, bound, self.sync, among=alarmed)
        else:
            analysis.series["guard_weight"] = torch.zeros_like(limit)
        never = torch.zeros_like(alarmed)
        scanned, split = (never, never) if substitutes is None else (substitutes.scanned, substitutes.split)
        found = {"mean": analysis.mean, "anomalies": analysis.anomalies, "limit": limit, "scanned": scanned}
        evidence = evidence if prior.whole is None else evidence.over(prior.whole)
        return found | {"split": split} | analysis.series | evidence._asdict()

    def guarded(self, problem: Problem, guard: Guard, trace: IterationTrace | None) -> Fields:
        """The update of the forecast, made again with a wider prior in the domains where it fails the guard's test."""
        self.sparsity.check_past_tiles(problem, self.sync)
        return self.partition.solve(problem, partial(self._guarded, problem, guard, [], trace))

    def first_steps(self, problem: Problem) -> tuple[_Prior, Test]:
        """Of `guarded` without tiles."""
        prior = self._prior(problem, domains := self.partition.whole(problem.mean))
        return prior, self._test(problem, domains, prior)

    def plain(self, problem: Problem) -> Fields:
        def solve(domains: Domains) -> Fields:
            prior = self._prior(problem, domains)
            analysis = self._solve(prior).analysis(prior.whole)
            return {"mean": analysis.mean, "anomalies": analysis.anomalies, "cost": analysis.series["cost"]}

        return self.partition.solve(problem, solve)

    def carried_back(self, problem: Problem, start: Tensor, noise: Tensor | None) -> Fields:
        """The update, regressed on the members at the `start` of the window and on the `noise` in their forecast."""

        def solve(domains: Domains) -> Fields:
            prior = self._prior(problem, domains)
            _, minimum, found = self._solve(prior, with_controls=True)
            assert found.controls is not None
            controls = minimum.control[:, None] - found.controls
            regressed = prior.problem.backend.choose("covariances.regressed", covariances.regressed, controls)

            def moved(field: Tensor) -> Tensor:
                if prior.whole is None:
                    return regressed(domains.cut(field), prior.anomalies, prior.taper, controls)
                members = domains.each(field)
                return members + prior.whole.shifts(controls, statistics.split(members)[1])

            return {"start": moved(start), "cost": found.cost} | ({} if noise is None else {"noise": moved(noise)})

        return self.partition.solve(problem, solve)
