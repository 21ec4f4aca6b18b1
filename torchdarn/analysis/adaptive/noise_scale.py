"""How far the stated observation noise is off, so that its error is not taken for the forecast's.

Both make the innovations the wrong size. But noise is new in each cycle, while a forecast's error persists. With z a
sensor's standardised innovation, z' the one before and φ the share of an error that survives a cycle, z² - z z'/φ has
the factor on R as its mean, whatever the forecast's error is. The factor only scales the evidence; R stays as given.
"""

import torch
from torch import Tensor

from torchdarn.analysis.problem import Memory, Problem
from torchdarn.numerics import constants, statistics


def first_memory(ensemble: Tensor, sensors: int) -> Memory:
    batch = len(ensemble)
    last = {name: ensemble.new_zeros(batch, sensors) for name in ("last_innovation", "last_noise_share")}
    return last | {"noise_sums": ensemble.new_zeros(batch, 3)}


def of(memory: Memory) -> Tensor:
    """[batch]: the factor on R that fits, or 1 if it is not plainly another."""
    weight, squares, products = memory["noise_sums"].unbind(1)
    excess, persistent = squares / weight - 1, products / weight
    cautious = (excess - torch.maximum(persistent, constants.CAUTION * persistent)).clamp(min=0)
    error = torch.where(excess > 0, cautious, excess - persistent)
    plain = error.abs() > (constants.PLAINLY_OFF * weight.rsqrt()).clamp(min=constants.TOLERATED)
    return torch.where(plain, 1 + error, 1).clamp(*constants.NOISE_SCALES)


@torch.no_grad()
def learned(problem: Problem, alarmed: Tensor) -> Memory:
    """An experiment whose guard was `alarmed` has lost its way, and tells nothing about the noise."""
    observed, memory = problem.observed, problem.memory
    if observed.operator.is_skewed:  # `Evidence` does without
        return {}
    innovation, scaled = statistics.scaled_anomalies(problem.misfits)
    before = statistics.scaled_anomalies(observed.misfit(memory["start_ensemble"]))[1]
    noise_share = (1 / (1 + scaled.square().sum(1))).nan_to_num()
    innovation = (
        (innovation * noise_share.sqrt())
        .nan_to_num()
        .clamp(-constants.LARGEST_INNOVATION, constants.LARGEST_INNOVATION)
    )
    survival = ((before * scaled).sum(1) / before.square().sum(1)).nan_to_num(0, 0, 0).clamp(-1, 1)
    survival = survival * (memory["last_noise_share"] * noise_share).sqrt()
    precision = ~alarmed[:, None] / (2 * survival.square() + 1)  # times φ², the weight of each sensor's estimate
    weights = precision * survival.square()
    sums = weights, weights * innovation.square(), precision * survival * innovation * memory["last_innovation"]
    return {
        "last_innovation": innovation,
        "last_noise_share": observed.masked(noise_share) * ~alarmed[:, None],
        "noise_sums": memory["noise_sums"] * (1 - 1 / constants.NOISE_MEMORY) + torch.stack(sums, dim=1).sum(-1),
    }
