"""The climate: the range that each variable usually has, which the guard inflates towards and the bounds keep to."""

from dataclasses import dataclass

from torch import Tensor

from torchdarn.analysis.memory import MemoryPart, stored_as
from torchdarn.analysis.problem import Problem
from torchdarn.numerics import statistics
from torchdarn.numerics.covariance import Covariance, take

_FIRST_COUNT = 20  # the analyses that the first ensemble is worth
LONGEST_MEMORY = 500  # cycles


@dataclass
class RunningClimate(MemoryPart):
    """Running moments of the analyses."""

    mean: Tensor = stored_as("climate_mean")  # [batch, state]
    variance: Tensor = stored_as("climate_variance")  # [batch, state]
    count: Tensor = stored_as("climate_count")  # [batch, 1]

    @classmethod
    def start(cls, ensemble: Tensor) -> "RunningClimate":
        ensemble = ensemble.detach()
        return cls(ensemble.mean(1), statistics.variance(ensemble), ensemble.new_full((len(ensemble), 1), _FIRST_COUNT))

    def add(self, mean: Tensor, variance: Tensor | float = 0) -> "RunningClimate":
        """μ += (x̄ - μ)/n and σ² += ((x̄ - μ)² + v - σ²)/n, for an analysis with mean x̄ and variance v [batch, state]."""
        count, departure = (self.count + 1).clamp(max=LONGEST_MEMORY), mean.detach() - self.mean
        square = departure.square() + variance
        return RunningClimate(self.mean + departure / count, self.variance + (square - self.variance) / count, count)


def climate_variances(covariance: Covariance | None, problem: Problem) -> Tensor:
    """The diagonal of B, [batch, state]: that of a known `covariance`, or else the running one."""
    if covariance is None:
        return RunningClimate.read(problem.memory).variance
    return take(covariance.diagonal(), problem.rows).expand_as(problem.mean)
