"""When the MAP update is iterated through the model, and when the result is kept."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchdarn import statistics
from torchdarn.filters.guard import Guard
from torchdarn.filters.problem import Problem
from torchdarn.inputs import Setting
from torchdarn.solvers.settle import choose
from torchdarn.updates.domains import Fields
from torchdarn.updates.map_update import MapUpdate
from torchdarn.updates.portions import Portions, Progress
from torchdarn.updates.window import Window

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


@dataclass(frozen=True)
class ThroughModel:
    update: MapUpdate
    window: Window
    guard: Guard
    model_runs: Setting

    def _step(self, portion: Problem, progress: Progress) -> Progress:
        found = self.update.carried_back(portion, progress.start, progress.noise if progress.noise.any() else None)
        # Neither the model nor the operator is given a state that overflowed: that experiment ends, as failed.
        fine = found["start"].isfinite().all((1, 2))
        start = self.guard._within_hard_bounds(choose(fine, found["start"], progress.start))
        forecast, bend = self.window.run(portion, start)
        noise = found.get("noise", progress.noise)
        fine = fine & (forecast + noise).isfinite().all((1, 2))
        return progress._replace(
            start=start,
            forecast=choose(fine, forecast + noise, progress.forecast),
            noise=noise,
            cost=torch.where(fine[:, None], progress.cost + found["cost"], torch.inf),
            active=fine & (_size(bend, portion.memory["bend_weights"]) > _STRAIGHT),
        )

    def improved(self, problem: Problem, plain: Fields, bend: Tensor, modelled: Tensor) -> Fields:
        """The `plain` update, replaced in the regions where iterating is needed and passes the guard's test.

        `modelled` is the part of the forecast that the model made. A regression cannot follow a split posterior.
        """
        weights, runs = _bend_weights(problem, plain), problem.each(1.0)
        most = problem.each(self.model_runs) - int(self.window.noisy)  # one run tells the noise from the model
        at = ((_size(bend, weights) > _BENT) & (most > 1) & ~plain["split"].all(1)).nonzero()[:, 0]
        if len(at) == 0:
            return plain | {"model_runs": runs}
        part = replace(problem, memory=problem.memory | {"bend_weights": weights}).take(at)
        start, partition = part.memory["start_ensemble"], self.update.partition
        noise = part.ensemble - (self.window.run(part, start)[0] if self.window.noisy else modelled[at])
        portions = Portions.planned(part, plain["mean"][at, None] + plain["anomalies"][at], most[at])
        last, progress = portions.iterate(start, noise, partition.count, self._step)
        found = self.update.plain(last)
        limit = plain["limit"][at] if self.guard.widen else torch.inf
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
        runs = runs.index_add(0, at, progress.runs + int(self.window.noisy))
        return plain | {name: plain[name].index_copy(0, at, new) for name, new in kept.items()} | {"model_runs": runs}
