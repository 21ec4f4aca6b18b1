"""The inflation of each variable and the half-width of each region, learned from the innovations.

Both climb the innovations' log-likelihood. Each step is the slope over its own standard deviation, so that the rates
hold in any units and for any number of observations.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchdarn.analysis.adaptive import linear_gaussian, noise_scale
from torchdarn.analysis.adaptive.evidence import Evidence
from torchdarn.analysis.adaptive.half_width import Widths
from torchdarn.analysis.problem import Context, Memory, Problem
from torchdarn.analysis.window import Window
from torchdarn.numerics import constants, statistics

# λ = 1 + gain · ‖xᵃ - xᵇ‖²_C / (N - 1), as in the finite-size EnKF: sampling error grows with what the
# data determine, and falls with N. So one gain suits most problems, and only the rest has to be learned.
_FIRST_GAIN = 0.25
_TOO_FEW_MEMBERS = 2.0  # the factor on the first gain for an ensemble that does not span the state


@dataclass(frozen=True)
class Tuning:
    """Nothing is inflated, tapered or learned in an experiment while `trust` holds for it."""

    context: Context
    window: Window
    regions: int
    widths: Widths | None  # None if the half-width is not learned

    def first_memory(self, ensemble: Tensor, step: int) -> Memory:
        batch, members, size = ensemble.shape
        gain = _FIRST_GAIN * (1 if members > size else _TOO_FEW_MEMBERS)
        memory = {"log_gain": ensemble.new_full((batch, size), math.log(gain))}
        memory["rate"] = ensemble.new_full((batch, 1), constants.FIRST_RATE)
        if self.widths is not None:
            half_width = self.widths.starting(ensemble)[:, None].repeat(1, self.regions)
            memory |= {"half_width": half_width, "width_slope_square": torch.zeros_like(half_width)}
        memory |= noise_scale.first_memory(ensemble, self.context.operator.size)
        return memory | linear_gaussian.first_memory(self.context) | self.window.opened(ensemble, step)

    @staticmethod
    def checked(problem: Problem, bend: Tensor) -> Problem:
        """The problem, with trust withdrawn wherever the model was not linear."""
        return replace(
            problem, memory=problem.memory | linear_gaussian.withdrawn(problem.memory, Window.is_bent(problem, bend))
        )

    @staticmethod
    def inflated(memory: Memory, evidence: Evidence, anomalies: Tensor, ceiling: Tensor) -> tuple[Tensor, Tensor]:
        """The anomalies, with no variance raised past its `ceiling`, that of the prior; and the mean factor."""
        excess = (memory["log_gain"].exp() * evidence.increment / (anomalies.shape[1] - 1)).nan_to_num(math.inf)
        wanted = torch.where(linear_gaussian.holds(memory)[:, None], 1, 1 + excess).clamp(
            max=constants.LARGEST_INFLATION
        )
        variances = statistics.variance(anomalies.detach())
        factors = torch.minimum(wanted, (ceiling.detach() / variances).nan_to_num(1, 1).clamp(min=1).sqrt())
        return anomalies * factors[:, None], factors.mean(1)

    @staticmethod
    def weighed(problem: Problem, evidence: Evidence, alarmed: Tensor, curved: Tensor | bool = False) -> Memory:
        """The memory, with the trust and the noise's scale after this cycle."""
        memory = problem.memory | linear_gaussian.weighed(problem.memory, evidence, alarmed | curved)
        return memory | noise_scale.learned(problem, alarmed)

    def learned(self, memory: Memory, evidence: Evidence, alarms: Tensor, lost: Tensor | float = 0.0) -> Memory:
        """`alarms` marks the variables whose update the guard made again.

        `lost` [batch, region] is the forecast's variance as a share of the climate's.
        """
        rate = memory["rate"]
        score = (evidence.increment - evidence.freedom) / (2 * evidence.information.sqrt())
        step = (
            rate * score.nan_to_num(0, 0, 0).clamp(-constants.LARGEST_STEP, constants.LARGEST_STEP)
            + constants.ALARM_STEP * alarms
        )
        new = {"log_gain": (memory["log_gain"] + step).clamp(*map(math.log, constants.GAINS))}
        new["rate"] = rate + (constants.LAST_RATE - rate) / constants.SETTLING
        if self.widths is not None:
            slope, square = evidence.width_slope / memory["half_width"].square(), memory["width_slope_square"]
            square = torch.where(
                square > 0, square + (slope.square() - square) / constants.SLOPE_MEMORY, slope.square()
            )
            step = rate * (slope / square.sqrt() + self.widths.drift - constants.LOST_DRIFT * lost)
            half_width = memory["half_width"] * (step * self.widths.stride(memory["half_width"])).exp()
            new["half_width"] = half_width.clamp(self.widths.narrowest, self.widths.widest)
            new["width_slope_square"] = square
        doubted = ~linear_gaussian.holds(memory)[:, None]
        return {name: torch.where(doubted & value.isfinite(), value, memory[name]) for name, value in new.items()}
