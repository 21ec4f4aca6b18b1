"""When the MAP update is iterated through the model, and when the result is kept."""

import math
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from torchdarn.analysis.problem import Problem
from torchdarn.analysis.tempering import Portions, Progress
from torchdarn.analysis.window import Window, beyond_rounding
from torchdarn.filters.guarded_map.domains.partition import Fields
from torchdarn.filters.guarded_map.map_update import MapUpdate
from torchdarn.numerics import inputs, statistics
from torchdarn.numerics.inputs import Setting
from torchdarn.solvers.settle import choose

# The model's bend, in standard deviations of the analysis, over which it runs again; and under which that ends. A small
# bend matters because a linear update takes it for signal in every cycle.
_BENT, _STRAIGHT = 0.06, 0.04
# The log of the result's variance over the plain update's. If it is wider, the portions did not reach the start of the
# window, as when it is too long, and what they held is lost.
_WIDER = 0.05


def _bend_weights(problem: Problem, analysis: Fields) -> Tensor:
    """Each variable counts in units of its analysis variance, and as far as the observations inform it."""
    after = statistics.variance(analysis["anomalies"].detach())
    informed = (1 - after / problem.variances.detach()).nan_to_num().clamp(min=0)
    return (informed / informed.sum(-1, keepdim=True) / after).nan_to_num(0, 0)


def _size(bend: Tensor, weights: Tensor) -> Tensor:
    return (weights * bend.square()).sum(-1).sqrt()


def is_bent(problem: Problem, plain: Fields, bend: Tensor, limit: float) -> Tensor:
    """A regression cannot follow a split posterior."""
    size = _size(beyond_rounding(bend, problem.mean), _bend_weights(problem, plain))
    return (size > limit) & ~plain["split"].all(1)


@dataclass(frozen=True)
class ThroughModel:
    update: MapUpdate
    window: Window
    guarded: bool
    model_runs: Setting

    def _step(self, noisy: bool, opened: int | None, portion: Problem, progress: Progress) -> Progress:
        found = self.update.carried_back(portion, progress.start, progress.noise if noisy else None)
        # Neither the model nor the operator is given a state that overflowed: that experiment ends, as failed.
        fine = found["start"].isfinite().all((1, 2))
        start, limits = choose(fine, found["start"], progress.start), self.window.context.limits
        start = start if limits is None else start.clamp(*limits.inner_bounds)
        forecast, bend = self.window.run(portion, start, opened)
        noise = found.get("noise", progress.noise)
        fine = fine & (forecast + noise).isfinite().all((1, 2))
        return progress._replace(
            start=start,
            forecast=choose(fine, forecast + noise, progress.forecast),
            noise=noise,
            cost=torch.where(fine[:, None], progress.cost + found["cost"], torch.inf),
            active=fine & (_size(bend, portion.memory["bend_weights"]) > _STRAIGHT),
        )

    def _most_runs(self, problem: Problem) -> Tensor:
        return problem.each(self.model_runs) - int(self.window.noisy)  # one run tells the noise from the model

    @property
    def bent_limit(self) -> float:
        """Infinite if no experiment may run the model again."""
        return _BENT if self.window.reruns and inputs.largest(self.model_runs) - self.window.noisy > 1 else math.inf

    def needed(self, problem: Problem, plain: Fields, bend: Tensor) -> Tensor:
        """[batch]: whether the `plain` update should be iterated."""
        if (limit := self.bent_limit) == math.inf:
            return torch.zeros_like(problem.rows, dtype=torch.bool)
        bent = self.update.backend.choose("window.is_bent", is_bent, bend)(problem, plain, bend, limit)
        return bent & (self._most_runs(problem) > 1) if isinstance(self.model_runs, Tensor) else bent

    def improved(self, problem: Problem, plain: Fields, at: Tensor, modelled: Tensor) -> Fields:
        """The `plain` update, iterated in the experiments `at` and kept in the regions that pass the guard's test.

        `modelled` is the part of the forecast that the model made.
        """
        weights, most = _bend_weights(problem, plain), self._most_runs(problem)
        part = replace(problem, memory=problem.memory | {"bend_weights": weights}).take(at)
        start, partition, opened = part.memory["start_ensemble"], self.update.partition, Window.shared_start(part)
        noise = part.ensemble - (self.window.run(part, start, opened)[0] if self.window.noisy else modelled[at])
        portions = Portions.planned(part, plain["mean"][at, None] + plain["anomalies"][at], most[at])
        step = partial(self._step, self.window.noisy or modelled is not problem.ensemble, opened)

        def iterated() -> tuple[tuple[Fields, Progress], Tensor]:
            last, progress = portions.iterate(start, noise, partition.count, step, all_active=True)
            return (self.update.plain(last), progress), progress.active

        (found, progress), _ = self.update.sync.through(iterated)
        limit = plain["limit"][at] if self.guarded else torch.inf
        passed = (progress.cost + found["cost"] < limit) & ~plain["split"][at]
        if start.shape[1] <= start.shape[2]:  # members that span the state reach back, and may rightly widen
            ratios = statistics.variance(found["anomalies"].detach()) / statistics.variance(
                plain["anomalies"][at].detach()
            )
            passed &= partition.means(ratios.log().nan_to_num(0, 0, 0)) < _WIDER
        field = partition.spread_out(passed)
        kept = {
            "mean": torch.where(field, found["mean"], plain["mean"][at]),
            "anomalies": torch.where(field[:, None], found["anomalies"], plain["anomalies"][at]),
            "prior_variance": torch.where(field, part.variances, plain["prior_variance"][at]),
            "guard_weight": torch.where(passed, 0, plain["guard_weight"][at]),
        }
        runs = plain["model_runs"].index_add(0, at, progress.runs + int(self.window.noisy))
        return plain | {name: plain[name].index_copy(0, at, new) for name, new in kept.items()} | {"model_runs": runs}
