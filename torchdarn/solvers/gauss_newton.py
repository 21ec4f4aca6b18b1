"""The minimum of Φ(x) = ‖y - H(x)‖²_R + ‖x - xᵇ‖²_C, by Gauss-Newton with a line search.

The iterate is kept as x = xᵇ + C u, so the second term is uᵀ(x - xᵇ) and C is never inverted.
"""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from torchdarn.numerics import linalg
from torchdarn.numerics.covariance import against
from torchdarn.observations.observed import Observed
from torchdarn.solvers.jacobians import is_tall, whitened_jacobian
from torchdarn.solvers.looks import Looks
from torchdarn.solvers.settle import settle, short_chunks
from torchdarn.solvers.trace import IterationTrace

# All tried at once. Lengths over 1 help down the steep side of a convex operator, where Gauss-Newton creeps.
_LENGTHS = (0.0, 1.0, 2.0, 1 / 2, 1 / 4, 1 / 16, 1 / 64, 1 / 1024)


class Substitutes(NamedTuple):
    """Linear observations, values ≈ rows · (x - xᵇ) with unit noise, that stand in for some real ones."""

    replaced: Tensor  # [batch, sensor]
    rows: Tensor
    values: Tensor
    scanned: Tensor  # [batch]: whether the operator was too curved to do without the scan
    split: Tensor  # [batch]: whether a replaced observation folds back, and so allows two states
    surprise: Tensor  # [batch, sensor]: the real observation's Φ, given all the others
    squares: Tensor  # and its squared misfit there


class Linearisation(NamedTuple):
    """Many sensors of a small state are reduced to as many as there are variables: J = basis · jacobian."""

    jacobian: Tensor
    cross: Tensor  # J C
    root: Tensor  # the Cholesky factor of J C Jᵀ + I
    basis: Tensor | None
    covariance: Tensor

    @classmethod
    def of(cls, jacobian: Tensor, covariance: Tensor) -> "Linearisation":
        basis = None
        if is_tall(*jacobian.shape[1:]):
            basis, jacobian = torch.linalg.qr(jacobian)
        cross = jacobian @ covariance
        projected = cross @ jacobian.mT
        return cls(jacobian, cross, linalg.cholesky(projected + linalg.identity_like(projected)), basis, covariance)

    def reduced(self, misfit: Tensor) -> Tensor:
        return misfit if self.basis is None else linalg.apply(self.basis.mT, misfit)


@dataclass(frozen=True)
class MapProblem:
    """Its methods take shifts x - xᵇ, and work in whitened units."""

    observed: Observed
    background: Tensor  # [batch, state]
    covariance: Tensor  # [batch, state, state]
    method: str
    substitutes: Substitutes | None = None

    def take(self, rows: Tensor) -> "MapProblem":
        substitutes = self.substitutes and Substitutes(*(part[rows] for part in self.substitutes))
        parts = self.observed.take(rows), self.background[rows], self.covariance[rows]
        return MapProblem(*parts, self.method, substitutes)

    def misfit(self, shifts: Tensor) -> Tensor:
        """For shifts [batch, ..., state]; with substitutes, [batch, trial, state]."""
        misfit = self.observed.misfit(against(self.background, shifts) + shifts)
        if self.substitutes is None:
            return misfit
        replaced, rows, values = self.substitutes[:3]
        return torch.where(replaced[:, None], values[:, None] - shifts @ rows.mT, misfit)

    def jacobian(self, shift: Tensor) -> Tensor:
        scales = self.covariance.diagonal(dim1=-2, dim2=-1).sqrt()
        jacobian = whitened_jacobian(self.observed, self.background + shift, self.method, scales)
        if self.substitutes is None:
            return jacobian
        return torch.where(self.substitutes.replaced[..., None], self.substitutes.rows, jacobian)

    def linearise(self, shift: Tensor) -> Linearisation:
        return Linearisation.of(self.jacobian(shift), self.covariance)


class Minimum(NamedTuple):
    shift: Tensor  # x - xᵇ
    control: Tensor  # u
    misfit: Tensor
    cost: Tensor
    counts: Tensor
    caps: Tensor
    active: Tensor


@cache
def _lengths(dtype: torch.dtype, device: torch.device) -> Tensor:
    """Kept, since a copy to a GPU waits for it too."""
    with torch.inference_mode(False):
        return torch.tensor(_LENGTHS, dtype=dtype, device=device)[:, None]


def _iteration(problem: MapProblem, state: Minimum, lengths: Tensor) -> Minimum:
    jacobian, cross, root, basis, _ = linear = problem.linearise(state.shift)
    reduced = linear.reduced(state.misfit)
    target = reduced[..., None] + jacobian @ state.shift[..., None]
    weights = linalg.solve_with_root(root, target).mT
    usable = state.active[:, None, None] & weights.sum(-1, keepdim=True).isfinite()
    shift, control = state.shift[:, None], state.control[:, None]
    shifts = shift + lengths * torch.where(usable, weights @ cross - shift, 0)
    controls = control + lengths * torch.where(usable, weights @ jacobian - control, 0)
    misfits = problem.misfit(shifts)
    costs = misfits.square().sum(-1) + (shifts * controls).sum(-1)
    cost, best = costs.nan_to_num(torch.inf, torch.inf).min(-1)
    cost = torch.where(state.active, cost, state.cost)
    out_of_reach = 0 if basis is None else state.misfit.square().sum(-1) - reduced.square().sum(-1)
    tolerance = 0.005 * torch.maximum(cost - out_of_reach, problem.observed.count.clamp(max=root.shape[-1]))
    as_predicted = (costs[:, 1] - out_of_reach - (weights @ target)[:, 0, 0]).abs() < tolerance
    counts = state.counts + state.active
    active = state.active & (state.cost - cost > tolerance) & ~as_predicted & (counts < state.caps)
    rows = torch.arange(len(best), device=best.device)
    return Minimum(shifts[rows, best], controls[rows, best], misfits[rows, best], cost, counts, state.caps, active)


def minimise(
    problem: MapProblem, control: Tensor, caps: Tensor, limit: int, looks: Looks, trace: IterationTrace | None = None
) -> Minimum:
    """Each experiment stops when Φ no longer falls, or falls just as the linear model said, or at its cap."""
    lengths = _lengths(control.dtype, control.device)

    def recorded(iteration: int, state: Minimum) -> Minimum:
        if trace is not None:
            states = problem.background + state.shift
            norms, rows = problem.observed.residual_norm(states), trace.rows
            trace.record(iteration, states[rows, None], norms[rows, None], state.counts[rows])
        return state

    def advance(problem: MapProblem, state: Minimum, first: int, length: int) -> Minimum:
        for iteration in range(first, first + length):
            state = recorded(iteration + 1, _iteration(problem, state, lengths))
        return state

    shift = linalg.apply(problem.covariance, control)
    misfit = problem.misfit(shift[:, None])[:, 0]
    cost = misfit.square().sum(-1) + (shift * control).sum(-1)
    start = Minimum(shift, control, misfit, cost, torch.zeros_like(caps), caps, caps > 0)
    done, *chunks = short_chunks(limit, looks.free)
    state = advance(problem, recorded(0, start), 0, done)
    return settle(problem, state, advance, chunks, trace is None, done) if looks.any(state.active) else state
