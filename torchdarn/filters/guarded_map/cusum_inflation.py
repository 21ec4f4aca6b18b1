"""Prior inflation for a lasting misfit: a CUSUM test sums the squared innovations round each variable over time."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchdarn.analysis.memory import MemoryPart, stored_as
from torchdarn.analysis.problem import Problem
from torchdarn.numerics import statistics

if TYPE_CHECKING:
    from torchdarn.filters.guarded_map.setup import Setup

SLACK, LEVEL = 1.3, 40.0  # by chance the sum is over the level in at most 1 cycle of 10,000
SLACK_OVER = 1.1  # over the level: the inflation then settles where the innovations nearly fit
SHARE_PER_UNIT = 0.0015  # the share of its variance that a variable gains for each unit over the level
LARGEST_SHARE = 3.0


@dataclass
class InnovationCusum(MemoryPart):
    total: Tensor = stored_as("strain")  # s, [batch, state]
    shares: Tensor = stored_as("widening")  # w, [batch, state]: the next forecast's variances grow by 1 + w

    @classmethod
    def start(cls, ensemble: Tensor) -> "InnovationCusum":
        return cls(*(torch.zeros_like(ensemble[:, 0]).detach() for _ in range(2)))

    def add(self, squares: Tensor, spared: Tensor, has_room: Tensor) -> "InnovationCusum":
        """s ← max(0, s + z² - slack) and w = 0.0015 max(0, s - 40), for the squared innovations z² [batch, state].

        The sum stops at the level in the experiments that are `spared`, [batch]. Only a variable that `has_room` gets
        a w: one that no sensor reads is not inflated past its climate's variance.
        """
        slack = torch.where(self.total > LEVEL, SLACK_OVER, squares.new_full((), SLACK))
        total = self.total + (squares - slack).nan_to_num(1 - SLACK)
        most = torch.where(spared, LEVEL, LEVEL + LARGEST_SHARE / SHARE_PER_UNIT)
        total = total.clamp(min=0).minimum(most[:, None])
        return InnovationCusum(total, SHARE_PER_UNIT * (total - LEVEL).clamp(min=0) * has_room)


def _noise_share(forecast: Problem, before: Tensor) -> Tensor:
    """q, [batch]: the share of the sensors' forecast variance that the last step's model noise gave."""
    total, rest = (statistics.variance(own.detach()) for own in (forecast.misfits, forecast.observed.misfit(before)))
    return (1 - (rest / (1 + total)).sum(-1) / (total / (1 + total)).sum(-1)).nan_to_num(0, 0, 0).clamp(0, 1)


def inflate_prior(setup: "Setup", forecast: Problem) -> Problem:
    """P ← (1 + w) P, by factors on the anomalies. Without any w, the same object.

    With model noise, P + Q ← (1 + (1 - q)² w) P + (1 + w) Q. Where the sensors see mostly new noise, a factor on P
    would do little for them, and build up in all that they do not see.
    """
    shares = InnovationCusum.read(forecast.memory).shares
    if not setup.sync.any(shares):
        return forecast
    factors, before = (1 + shares).sqrt(), forecast.before_noise
    added = (factors[:, None] - 1) * forecast.anomalies
    if before is not None:
        own = (1 + shares * (1 - _noise_share(forecast, before))[:, None] ** 2).sqrt()
        anomalies = statistics.split(before)[1]
        added = added - (factors - own)[:, None] * anomalies
        before = before + setup.totals.keep((own[:, None] - 1) * anomalies, anomalies, forecast.rows)
        if setup.totals.kept is not None:  # only one factor for all keeps a total that Q keeps
            factors = torch.where(setup.totals.kept[forecast.rows, None], factors.mean(1, keepdim=True), factors)
    members = forecast.ensemble + setup.totals.keep(added, forecast.anomalies, forecast.rows)
    prior = replace(forecast, ensemble=members, before_noise=before, noise_factors=factors)
    prior.anomalies, prior.variances = setup.backend.run(statistics.anomalies_and_variances, members, prior.mean)
    return prior
