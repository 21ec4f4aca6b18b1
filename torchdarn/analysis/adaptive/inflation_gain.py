"""Adaptive inflation: λ = 1 + g ‖xᵃ - xᵇ‖²_C / (N - 1), with a gain g that each variable learns.

That is the form of the finite-size EnKF: sampling error grows with what the data determine, and falls with N. So one
gain suits most problems, and only the rest has to be learned.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchdarn.analysis.adaptive.evidence import Evidence
from torchdarn.analysis.memory import MemoryPart
from torchdarn.numerics import statistics

_FIRST_GAIN = 0.25
_TOO_FEW_MEMBERS = 2.0  # the factor on the first gain for an ensemble that does not span the state
GAINS = (0.05, 4.0)
LARGEST_INFLATION = 2.0
LARGEST_STEP = 3.0  # standard deviations, so that one outlier teaches little
REJECTION_STEP = 0.5  # on the log of the gain: a rejection by the χ² test says more than a slope


@dataclass
class InflationGain(MemoryPart):
    log_gain: Tensor  # [batch, state]

    @classmethod
    def start(cls, ensemble: Tensor) -> "InflationGain":
        batch, members, size = ensemble.shape
        gain = _FIRST_GAIN * (1 if members > size else _TOO_FEW_MEMBERS)
        return cls(ensemble.new_full((batch, size), math.log(gain)))

    def inflate(self, evidence: Evidence, anomalies: Tensor, ceiling: Tensor, spared: Tensor) -> tuple[Tensor, Tensor]:
        """λX', with no variance raised past its `ceiling` [batch, state], that of the prior; and the mean of λ."""
        excess = (self.log_gain.exp() * evidence.increment / (anomalies.shape[1] - 1)).nan_to_num(math.inf)
        wanted = torch.where(spared[:, None], 1, 1 + excess).clamp(max=LARGEST_INFLATION)
        variances = statistics.variance(anomalies.detach())
        factors = torch.minimum(wanted, (ceiling.detach() / variances).nan_to_num(1, 1).clamp(min=1).sqrt())
        return anomalies * factors[:, None], factors.mean(1)

    def learn(self, evidence: Evidence, rate: Tensor, rejected: Tensor) -> "InflationGain":
        """ln g += rate · (‖xᵃ - xᵇ‖²_C - trace KJ) / (2 √information), and more where the prior was `rejected`."""
        score = (evidence.increment - evidence.freedom) / (2 * evidence.information.sqrt())
        step = rate * score.nan_to_num(0, 0, 0).clamp(-LARGEST_STEP, LARGEST_STEP) + REJECTION_STEP * rejected
        return InflationGain((self.log_gain + step).clamp(*map(math.log, GAINS)))
