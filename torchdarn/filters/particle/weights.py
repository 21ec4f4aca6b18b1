"""Weighted members: their estimate, their reweighting, and the jitter that parts copies of one. Weights are float64."""

import math

import torch
from torch import Tensor

from torchdarn.analysis.memory import Memory
from torchdarn.filters.belief import Belief, Estimate
from torchdarn.filters.kalman.gain import apply_gain
from torchdarn.models.forecast import Witness
from torchdarn.numerics import statistics, weighted
from torchdarn.numerics.draws import Draws
from torchdarn.observations.likelihood import Deviance, log_density
from torchdarn.observations.observed import Observed
from torchdarn.solvers.settle import choose

_RIDGE = 1e-6  # on the correlations of the sensors, of which some may be missing or the same


class Weighted(Belief):
    """The members, with the memory's `weights`."""

    def estimate(self, members: Tensor, memory: Memory) -> Estimate:
        weights, limits = memory["weights"].to(members.dtype), self.context.limits
        if limits is None or limits.transformed is None:
            mean, deviation = weighted.mean_and_deviation(members, weights)
            return Estimate(mean, deviation, mean, weights)
        moments = weighted.mean_and_deviation(limits.outward(members), weights)
        return Estimate(*moments, weighted.mean(members, weights), weights)

    def _take_step(
        self, members: Tensor, memory: Memory, rows: Tensor, step: int, witness: Witness | None
    ) -> tuple[Tensor, Memory]:
        assert self.context.forecaster is not None
        return self.context.forecaster.run(members, None, step, 1, rows, witness=witness)[0], {}

    def without(self, failed: Tensor, memory: Memory) -> Memory:
        left = memory["weights"].masked_fill(failed, 0)
        return {"weights": choose(failed.any(1), left / left.sum(1, keepdim=True), left)}


def log_likelihoods(observed: Observed, members: Tensor, misfits: Tensor) -> Tensor:
    """log p(y | x) of each member."""
    operator = observed.operator
    if isinstance(operator, Deviance):  # its residuals are finite even for a member that is impossible
        predicted = operator.inner(members, observed.time).double()
        logs = log_density(operator.likelihood, predicted, operator.data[0][:, None])
        return observed.mask_missing(logs.masked_fill(predicted.isnan(), torch.nan)).sum(-1)
    constant = observed.count * math.log(2 * math.pi) + observed.noise_log_determinant
    return -(misfits.double().square().sum(-1) + constant[:, None]) / 2


def reweight(weights: Tensor, logs: Tensor, power: Tensor) -> tuple[Tensor, Tensor]:
    """By the likelihood to this power. Also the log of its mean."""
    alive = weights > 0
    logs = torch.where(alive, weights.where(alive, 1).log() + power[:, None] * logs, -torch.inf)
    return logs.softmax(1), logs.logsumexp(1)


@torch.no_grad()
def largest_power(weights: Tensor, logs: Tensor, left: Tensor, fewest: Tensor) -> Tensor:
    """Up to `left`, that leaves an effective size of about `fewest`: by bisection of its logarithm."""
    power = left
    for round in range(11):
        enough = weighted.effective_size(reweight(weights, logs, power)[0]) >= fewest
        if round == 0 and power.is_cpu and enough.all():
            break
        factor = 2.0 ** (32 / 2**round)
        power = torch.where(enough, power * factor, power / factor).minimum(left)
    return power


def jitter(
    members: Tensor, misfits: Tensor, weights: Tensor, parents: Tensor, width: Tensor, draws: Draws, key: int
) -> Tensor:
    """For the members `parents`: a draw from N(0, h²C), less a share of what the sensors do not see of their anomalies.

    That share, 1 - √(1 - h²), keeps the unseen variance as it is (Liu and West 2001), since no observation would take
    an excess back. The rest grows, which makes up for what sampling loses.
    """
    members, misfits, (count, size) = members.double(), misfits.double(), members.shape[1:]
    factors, width = weighted.factors(members, weights), width[:, None, None]
    normals = draws.normal(key, (count, min(count, size)), torch.float64)
    noise = statistics.correlate(normals, factors.mT @ factors) if size < count else normals @ factors
    misfits = misfits.where(weights[..., None] > 0, 0)
    centre, deviations = weighted.mean_and_deviation(misfits, weights)
    misfits = (misfits - centre[:, None]) / deviations.where(deviations > 0, 1)[:, None]
    seen = apply_gain(factors * (count - 1) ** 0.5, weighted.factors(misfits, weights), misfits, _RIDGE)
    unseen = (members - weighted.mean(members, weights)[:, None] - seen).take_along_dim(parents[..., None], 1)
    return width * noise - (1 - (1 - width**2).clamp(min=0).sqrt()) * unseen
