"""The inflation of each variable and the half-width of each region, learned from the innovations.

Both climb the innovations' log-likelihood. Each step is the slope over its own standard deviation, so that the rates
hold in any units and for any number of observations. Nothing is learned in the linear-Gaussian mode.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchdarn.analysis.adaptive.evidence import Evidence
from torchdarn.analysis.adaptive.half_width import HalfWidthRange, LearnedHalfWidth
from torchdarn.analysis.adaptive.inflation_gain import InflationGain
from torchdarn.analysis.adaptive.linear_gaussian import LinearGaussianMode
from torchdarn.analysis.adaptive.noise_scale import NoiseScale
from torchdarn.analysis.localization.layout import Layout, is_adaptive
from torchdarn.analysis.memory import Memory, MemoryPart
from torchdarn.analysis.problem import Context, Problem
from torchdarn.analysis.window import Window
from torchdarn.numerics.inputs import Setting

# The step in the logs of gain and half-width. It falls as they settle, but stays large enough to follow a change.
_FIRST_RATE, LAST_RATE, SETTLING = 0.05, 0.015, 200  # the last in cycles


@dataclass
class LearningRate(MemoryPart):
    rate: Tensor  # [batch, 1]


@dataclass(frozen=True)
class Tuning:
    context: Context
    window: Window
    regions: int
    widths: HalfWidthRange | None  # None if the half-width is not learned

    def start_memory(self, ensemble: Tensor, step: int, linear_gaussian: bool = True) -> Memory:
        parts = [
            InflationGain.start(ensemble),
            LearningRate(ensemble.new_full((len(ensemble), 1), _FIRST_RATE)),
            *([] if self.widths is None else [LearnedHalfWidth.start(self.widths, ensemble, self.regions)]),
            NoiseScale.start(ensemble, self.context.operator.size),
            LinearGaussianMode.start(self.context, linear_gaussian),
            self.window.open(ensemble, step),
        ]
        return {key: value for part in parts for key, value in part.entries().items()}

    def learn(self, memory: Memory, evidence: Evidence, rejected: Tensor) -> Memory:
        """The entries that change. `rejected` marks the variables whose update the guard made again."""
        rate = LearningRate.read(memory).rate
        new = InflationGain.read(memory).learn(evidence, rate, rejected).entries()
        new |= LearningRate(rate + (LAST_RATE - rate) / SETTLING).entries()
        if self.widths is not None:
            new |= LearnedHalfWidth.read(memory).learn(self.widths, evidence.width_slope, rate).entries()
        learns = ~LinearGaussianMode.read(memory).holds[:, None]
        return {name: torch.where(learns & value.isfinite(), value, memory[name]) for name, value in new.items()}


def weigh_innovations(problem: Problem, evidence: Evidence, rejected: Tensor, curved: Tensor | bool = False) -> Memory:
    """The whole memory, with the linear-Gaussian mode and the noise's scale after this cycle. The masks are [batch]."""
    mode = LinearGaussianMode.read(problem.memory).test_innovations(evidence, rejected | curved)
    return problem.memory | mode.entries() | NoiseScale.read(problem.memory).learn(problem, rejected).entries()


def known_series(
    problem: Problem, inflation: Setting | str, localization: Setting | str, layout: Layout
) -> dict[str, Tensor]:
    """A filter's inflation and half-width, [batch], as far as they are known before the update. 0 is no taper."""
    if (learned := LearnedHalfWidth.read(problem.memory).value) is not None:
        half_width = learned.mean(1)
    elif isinstance(localization, str):
        half_width = problem.each(0.0 if is_adaptive(localization) else layout.automatic_half_width)
    else:
        half_width = problem.each(localization)
    return {"half_width": half_width} | ({} if isinstance(inflation, str) else {"inflation": problem.each(inflation)})
