"""Prior inflation for a lasting misfit: a CUSUM test sums each variable's squared innovations over the cycles."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchdarn import kernels
from torchdarn.analysis.inflation import centred_draws
from torchdarn.analysis.memory import Memory, MemoryPart, stored_as
from torchdarn.analysis.problem import Problem
from torchdarn.analysis.window import WindowStart
from torchdarn.filters.guarded_map.chi_square_test import LARGEST_SQUARE, SIGNIFICANT
from torchdarn.filters.guarded_map.domains.tapers import SensedTaper
from torchdarn.models.noise import add_exactly
from torchdarn.numerics import statistics
from torchdarn.numerics.backend import TORCH
from torchdarn.numerics.covariance import Diagonal
from torchdarn.numerics.draws import Draws, Purpose, label
from torchdarn.numerics.kernel_registry import with_kernel

if TYPE_CHECKING:
    from torchdarn.filters.guarded_map.setup import Setup

SLACK, LEVEL = 1.3, 40.0  # by chance the sum is over the level in 1 cycle of 10,000
SLACK_OVER = 1.1  # over the level: the inflation then settles where the innovations nearly fit
SHARE_PER_UNIT = 0.0015  # the share of its variance that a variable gains for each unit over the level
LARGEST_SHARE = 3.0
_PASSED_ON = 0.95  # the part of that share that reaches the variables which drive it, a cycle later
_SPARE_MEMBERS = 4  # a regression with fewer than these beyond the state's size tells nothing


@dataclass
class InnovationCusum(MemoryPart):
    total: Tensor = stored_as("strain")  # s, [batch, state]
    shares: Tensor = stored_as("widening")  # w, [batch, state]: the next forecast's variances grow by 1 + w

    @classmethod
    def start(cls, ensemble: Tensor) -> "InnovationCusum":
        return cls(*(torch.zeros_like(ensemble[:, 0]).detach() for _ in range(2)))

    def add(self, squares: Tensor, spared: Tensor) -> "InnovationCusum":
        """s ← max(0, s + z² - slack) and w = 0.0015 max(0, s - 40), for the squared innovations z² [batch, state].

        The sum stops at the level in the experiments that are `spared`, [batch].
        """
        slack = torch.where(self.total > LEVEL, SLACK_OVER, squares.new_full((), SLACK))
        total = self.total + (squares.clamp(max=LARGEST_SQUARE) - slack).nan_to_num(1 - SLACK)
        most = torch.where(spared, LEVEL, LEVEL + LARGEST_SHARE / SHARE_PER_UNIT)
        total = total.clamp(min=0).minimum(most[:, None])
        return InnovationCusum(total, SHARE_PER_UNIT * (total - LEVEL).clamp(min=0))


def _has_all_directions(ensemble: Tensor) -> bool:
    return ensemble.shape[1] > ensemble.shape[2] + _SPARE_MEMBERS


@with_kernel(lambda: kernels.guarded_map.cusum_inflation.inflate_by_noise)
def inflate_by_noise(ensemble: Tensor, shares: Tensor, draws: Draws, key: int) -> Tensor:
    """The members with noise that keeps the mean, and raises each variance by exactly its share [batch, state]."""
    noise = Diagonal.of(shares * statistics.variance(ensemble.detach()))
    members = add_exactly(ensemble, noise.root_times(centred_draws(draws, key, ensemble)), noise)
    return torch.where(shares.any(-1)[:, None, None], members, ensemble)


def inflate_prior(setup: "Setup", forecast: Problem) -> Problem:
    """σ² ← (1 + w) σ²: by a factor, or by noise if the members lack directions. Without any w, the same object."""
    shares, ensemble, backend = InnovationCusum.read(forecast.memory).shares, forecast.ensemble, setup.backend
    if not setup.sync.any(shares):
        return forecast
    if isinstance(setup.taper, SensedTaper) or _has_all_directions(ensemble):  # noise would put spikes in that field
        members = forecast.mean[:, None] + forecast.anomalies * (1 + shares[:, None]).sqrt()
        members = torch.where(shares.any(-1)[:, None, None], members, ensemble)
    else:
        few, key = ensemble.shape[1] <= ensemble.shape[2], label(Purpose.GUARD, forecast.step, 1)
        members = (backend if few else TORCH).run(inflate_by_noise, ensemble, shares, forecast.draws, key)
    prior = replace(forecast, ensemble=members)
    prior.anomalies, prior.variances = backend.run(statistics.anomalies_and_variances, members, prior.mean)
    return prior


def pass_on_to_drivers(setup: "Setup", forecast: Problem, memory: Memory) -> InnovationCusum:
    """That of the new `memory`, in which a variable that drives an inflated one shares in its inflation.

    The drivers are found by regressing the forecast on the last analysis. None is inflated past its climate variance.
    """
    cusum, on = InnovationCusum.read(memory), setup.mechanisms.cusum_test and setup.mechanisms.inflation_of_drivers
    if not (on and _has_all_directions(forecast.ensemble)):
        return cusum
    drives = statistics.regression(WindowStart.read(forecast.memory).ensemble, forecast.ensemble).scores > SIGNIFICANT
    passed = _PASSED_ON * (drives * InnovationCusum.read(forecast.memory).shares[:, None]).amax(-1)
    wanted = (passed > SHARE_PER_UNIT) & (forecast.variances < setup.guard.variances(forecast).detach())
    return replace(cusum, shares=torch.maximum(cusum.shares, passed * wanted))
