"""What a filter is given, and what it returns. The truth is not among it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor

from torchdarn.models.forecast import Forecaster
from torchdarn.numerics.backend import Backend
from torchdarn.numerics.covariance import Covariance
from torchdarn.numerics.draws import Draws
from torchdarn.numerics.inputs import Setting
from torchdarn.observations.observed import Observed
from torchdarn.observations.operators import Operator
from torchdarn.solvers.trace import IterationTrace
from torchdarn.updates.localization import Layout

Memory = dict[str, Tensor]  # what a filter carries from cycle to cycle, each [batch, ...]


@dataclass(frozen=True)
class Context:
    """What stays the same throughout a run."""

    first_ensemble: Tensor
    operator: Operator
    noise: Covariance
    layout: Layout
    forecaster: Forecaster | None
    backend: Backend
    runs_model: bool = True  # False if the forecasts are handed in, as they are to `Analyser`


@dataclass
class Problem:
    ensemble: Tensor
    mean: Tensor
    observed: Observed
    step: int
    rows: Tensor  # which experiments of the run these are
    draws: Draws
    memory: Memory
    traced: Tensor | None = None  # the positions whose iterates an observer wants

    @cached_property
    def misfits(self) -> Tensor:
        """R^-½(y - H(x)) of each member."""
        return self.observed.misfit(self.ensemble)

    @cached_property
    def anomalies(self) -> Tensor:
        return self.ensemble - self.mean.unsqueeze(1)

    @cached_property
    def variances(self) -> Tensor:
        return self.anomalies.square().sum(1) / (self.ensemble.shape[1] - 1)

    def each(self, value: Setting) -> Tensor:
        """A setting, as one value for each of these experiments."""
        return value[self.rows] if isinstance(value, Tensor) else self.mean.new_full(self.mean.shape[:1], value)

    def take(self, positions: Tensor) -> "Problem":
        memory = {name: tensor[positions] for name, tensor in self.memory.items()}
        observed, draws = self.observed.take(positions), self.draws.take(positions)
        return Problem(
            self.ensemble[positions], self.mean[positions], observed, self.step, self.rows[positions], draws, memory
        )


@dataclass(slots=True)
class Analysis:
    mean: Tensor
    anomalies: Tensor
    series: dict[str, Tensor] = field(default_factory=dict)  # one number an experiment, such as "iterations"
    memory: Memory = field(default_factory=dict)
    trace: IterationTrace | None = None

    @property
    def ensemble(self) -> Tensor:
        return self.anomalies + self.mean.unsqueeze(1)

    @staticmethod
    def gathered(parts: Sequence["Analysis"], order: Tensor) -> "Analysis":
        """The experiments of the parts, laid end to end and then picked by `order`."""
        return Analysis(
            torch.cat([part.mean for part in parts])[order],
            torch.cat([part.anomalies for part in parts])[order],
            {name: torch.cat([part.series[name] for part in parts])[order] for name in parts[0].series},
            {name: torch.cat([part.memory[name] for part in parts])[order] for name in parts[0].memory},
        )
