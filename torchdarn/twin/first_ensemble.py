"""First ensembles that are drawn: from a normal distribution, or from the climatology."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchdarn.numerics.correlated import Correlated, over_state
from torchdarn.numerics.covariance import Climatology, Covariance, as_covariance
from torchdarn.numerics.draws import Draws, Purpose, label
from torchdarn.numerics.geometry import Geometry, check_size
from torchdarn.numerics.inputs import Array

DEFAULT_VARIANCE = 0.01


@dataclass(frozen=True)
class Sampled(Climatology):
    """With the states of its free run: [state of the run, variable] for each experiment, or once for all."""

    states: list[Tensor]

    def pick_states(self, draws: Draws, places: range) -> Tensor:
        """[batch, place, variable] of each experiment's shuffle. Place 0 is the truth's; the others go round."""
        count = len(self.states[0])
        order = draws.uniform(label(Purpose.TRUTH_START, 1), count).argsort().cpu()
        order = order[:, [place and 1 + (place - 1) % (count - 1) for place in places]]
        return torch.stack([self.states[row % len(self.states)][own] for row, own in enumerate(order)])


@dataclass(frozen=True)
class FirstEnsemble:
    """Members from a normal distribution round the truth or round a mean, or else from the climatology."""

    members: int
    like: Tensor  # [1, 1, state], without the parameters
    mean: Tensor | None = None
    variance: Array | Correlated | None = None
    near_truth: bool = False
    parameter_means: Tensor | None = None  # [batch, parameter]
    parameter_variances: Tensor | None = None
    name: str = "initial_variance"
    geometry: Geometry | None = None  # for a `Correlated` variance

    def covariance(self, like: Tensor) -> Covariance:
        if isinstance(self.variance, Correlated):
            assert self.geometry is not None
            check_size(self.geometry, like.shape[-1])
            return over_state(self.variance, self.name, self.geometry, like)
        variance = DEFAULT_VARIANCE if self.variance is None else self.variance
        return as_covariance(variance, self.name, like.shape[-1], like)

    def draw(self, draws: Draws, truth: Tensor | None, climatology: Callable[[], Climatology | None]) -> Tensor:
        normal = draws.normal(label(Purpose.FIRST_ENSEMBLE), (self.members, self.like.shape[-1]), self.like.dtype)
        if (centre := truth if self.near_truth else self.mean) is not None:
            members = centre.to(self.like) + self.covariance(self.like).root_times(normal)
        elif isinstance(climate := climatology(), Sampled):
            members = climate.pick_states(draws, range(1, self.members + 1)).to(self.like)
        else:
            assert climate is not None
            members = climate.mean[:, None] + climate.covariance(full=True).root_times(normal)
        if self.parameter_means is None or self.parameter_variances is None:
            return members
        shape = self.members, self.parameter_means.shape[-1]
        normal = draws.normal(label(Purpose.FIRST_ENSEMBLE, 1), shape, self.like.dtype)
        parameters = self.parameter_means.to(normal)[:, None] + self.parameter_variances.to(normal).sqrt() * normal
        return torch.cat([members, parameters], dim=-1)
