"""The Levenberg-Marquardt step C Jᵀ(J C Jᵀ + γR)⁻¹ r, in one form for each kind of Jacobian."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torchdarn.numerics import linalg
from torchdarn.numerics.covariance import Covariance, Diagonal
from torchdarn.numerics.draws import Draws
from torchdarn.observations.observed import Observed
from torchdarn.observations.operators import BoundPointwise
from torchdarn.solvers import jacobians

DENSE_LIMIT = 512  # states larger than this get no m × m matrix


@dataclass(frozen=True)
class Step(ABC):
    observed: Observed
    covariance: Covariance
    draws: Draws
    label: int

    def take(self, rows: Tensor) -> Self:
        parts = self.observed.take(rows), self.covariance.take(rows), self.draws.take(rows)
        return replace(self, observed=parts[0], covariance=parts[1], draws=parts[2])

    def signs(self, states: Tensor, first: int, count: int) -> Tensor | None:
        """The random input of `count` iterations, if the step has any."""
        return None

    def _random_signs(self, states: Tensor, first: int, count: int) -> Tensor:
        """±1 as [count, batch, state]. One word serves a variable for 64 iterations, which a chunk never straddles."""
        size = states.shape[-1]
        words = self.draws.words(self.label, size, first=first // 64 * size)
        shifts = torch.arange(first % 64, first % 64 + count, device=states.device)
        return ((words << shifts[:, None, None]) >> 63 | 1).to(states.dtype)

    @abstractmethod
    def projected_trace(self, states: Tensor) -> Tensor:
        """trace(J C Jᵀ), for γ⁰."""

    @abstractmethod
    def increment(self, states: Tensor, misfit: Tensor, gamma: Tensor, signs: Tensor | None) -> Tensor:
        """The step, for `misfit` = R^-½ r."""

    def fits_kernel(self) -> bool:
        return False


@dataclass(frozen=True)
class RankOneStep(Step):
    """SPSA: with δ = C^½ e, q = 1/δ and d = (H(x + αδ) - H(x - αδ)) / 2α, the Jacobian is d qᵀ, and the step is

    Cq · dᵀR⁻¹r / (γ + qᵀCq · dᵀR⁻¹d).
    """

    perturbation: float

    def signs(self, states: Tensor, first: int, count: int) -> Tensor:
        return self._random_signs(states, first, count)

    def _probe(self, states: Tensor, signs: Tensor) -> tuple[Tensor, Tensor, Tensor | int]:
        """d, Cq and qᵀCq."""
        delta = self.covariance.root_times(signs)
        offset = self.perturbation * delta
        change = self.observed.predict(states + offset) - self.observed.predict(states - offset)
        difference = change / (2 * self.perturbation)
        if isinstance(self.covariance, Diagonal):
            return difference, delta, states.shape[-1]
        inverse = torch.where(delta == 0, 0, 1 / delta)
        direction = self.covariance.times(inverse)
        return difference, direction, (direction * inverse).sum(-1)

    def projected_trace(self, states: Tensor) -> Tensor:
        difference, _, weight = self._probe(states, self.signs(states, 0, 1)[0])
        return weight * self.observed.mask_missing(difference).square().sum(-1)

    def increment(self, states: Tensor, misfit: Tensor, gamma: Tensor, signs: Tensor | None) -> Tensor:
        assert signs is not None
        difference, direction, weight = self._probe(states, signs)
        whitened = self.observed.whiten(difference)
        return direction * ((whitened * misfit).sum(-1) / (gamma + weight * whitened.square().sum(-1)))[:, None]

    def fits_kernel(self) -> bool:
        operator = self.observed.operator
        if not (isinstance(operator, BoundPointwise) and isinstance(self.covariance, Diagonal)):
            return False
        if operator.kind not in ("linear", "cubic", "exponential"):  # the formulas that it has
            return False
        # The kernel's series for the exponential's difference is exact to rounding up to this size of αδ.
        small = operator.kind != "exponential" or bool(self.perturbation * self.covariance.roots.max() <= 0.01)
        return small and self.observed.uncorrelated


@dataclass(frozen=True)
class PointwiseStep(Step):
    """A pointwise operator with diagonal C and R: J C Jᵀ + γR is diagonal, and the solve is a division."""

    def _parts(self, states: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        operator = self.observed.operator
        assert isinstance(operator, BoundPointwise)
        variances = self.covariance.diagonal().expand_as(states)[:, operator.sensed]
        return operator.slopes(states), variances, operator.indices

    def projected_trace(self, states: Tensor) -> Tensor:
        slopes, variances, _ = self._parts(states)
        return (self.observed.mask_missing(slopes).square() * variances).sum(-1)

    def increment(self, states: Tensor, misfit: Tensor, gamma: Tensor, signs: Tensor | None) -> Tensor:
        slopes, variances, indices = self._parts(states)
        slopes = self.observed.whiten(slopes)
        gain = variances * slopes
        return torch.zeros_like(states).index_copy(1, indices, gain * misfit / (gain * slopes + gamma[:, None]))


@dataclass(frozen=True)
class DenseStep(Step):
    """One Cholesky solve in observation space for each experiment."""

    method: str

    def projected_trace(self, states: Tensor) -> Tensor:
        raw = replace(self.observed, whitener=torch.ones_like(self.observed.values))
        jacobian = jacobians.whitened_jacobian(raw, states, self.method, self.covariance.diagonal().sqrt())
        return (self.covariance.times(jacobian) * jacobian).sum((-2, -1))

    def increment(self, states: Tensor, misfit: Tensor, gamma: Tensor, signs: Tensor | None) -> Tensor:
        jacobian = jacobians.whitened_jacobian(self.observed, states, self.method, self.covariance.diagonal().sqrt())
        cross = self.covariance.times(jacobian)
        return (linalg.solve_shifted(cross @ jacobian.mT, gamma, misfit[..., None]).mT @ cross)[:, 0]


@dataclass(frozen=True)
class MatrixFreeStep(Step):
    """Conjugate gradients on products with J and Jᵀ. The trace is Hutchinson's estimate from 16 probes."""

    def projected_trace(self, states: Tensor) -> Tensor:
        _, pull = jacobians.products(self.observed, states)
        pulled = [pull(self.observed.mask_missing(probe)) for probe in self._random_signs(self.observed.values, 0, 16)]
        return torch.stack([(self.covariance.times(vector) * vector).sum(-1) for vector in pulled]).mean(0)

    def increment(self, states: Tensor, misfit: Tensor, gamma: Tensor, signs: Tensor | None) -> Tensor:
        push, pull = jacobians.products(self.observed, states)
        whiten = self.observed.whiten

        def lift(weights: Tensor) -> Tensor:
            return self.covariance.times(pull(self.observed.whiten_transposed(weights)))

        return lift(linalg.conjugate_gradients(lambda v: whiten(push(lift(v))) + gamma[:, None] * v, misfit))


def make_step(
    method: str, size: int, observed: Observed, covariance: Covariance, draws: Draws, label: int, perturbation: float
) -> Step:
    """The cheapest form that the Jacobian method and the structure of H, C and R allow."""
    shared = (observed, covariance, draws, label)
    if method == "spsa":
        return RankOneStep(*shared, perturbation)
    pointwise = method == "analytic" and isinstance(observed.operator, BoundPointwise)
    if pointwise and isinstance(covariance, Diagonal) and observed.uncorrelated:
        return PointwiseStep(*shared)
    if size > DENSE_LIMIT and (pointwise or method == "jacrev"):
        return MatrixFreeStep(*shared)
    return DenseStep(*shared, method)
