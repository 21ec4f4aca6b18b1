"""The minimum of Φ(x) = ‖y - H(x)‖²_R + ‖x - xᵇ‖²_C, by Gauss-Newton with a line search.

The iterate is kept as x = xᵇ + C u, so the second term is uᵀ(x - xᵇ) and C is never inverted.
"""

from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from torchdarn.filters.guarded_map.jacobian.slopes import NotLinear, whitened_slopes
from torchdarn.numerics import constants, linalg
from torchdarn.numerics.backend import Backend
from torchdarn.numerics.covariance import against
from torchdarn.numerics.host_sync import HostSync
from torchdarn.observations.observed import Observed
from torchdarn.observations.pattern import Pattern
from torchdarn.solvers.jacobians import is_tall
from torchdarn.solvers.settle import settle, short_chunks
from torchdarn.solvers.trace import IterationTrace


class Substitutes(NamedTuple):
    """Linear observations, values ≈ rows · (x - xᵇ) with unit noise, that stand in for some real ones."""

    replaced: Tensor  # [batch, sensor]
    rows: Tensor  # [batch, sensor, place]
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


@dataclass(slots=True)
class MapProblem:
    """Its methods take shifts x - xᵇ, and work in whitened units."""

    observed: Observed
    background: Tensor  # [batch, state]
    covariance: Tensor  # [batch, state, state]
    method: str
    pattern: Pattern
    sync: HostSync
    backend: Backend
    substitutes: Substitutes | None = None

    def take(self, rows: Tensor) -> "MapProblem":
        return replace(
            self,
            observed=self.observed.take(rows),
            background=self.background[rows],
            covariance=self.covariance[rows],
            pattern=self.pattern.take(rows),
            substitutes=self.substitutes and Substitutes(*(part[rows] for part in self.substitutes)),
        )

    def misfit(self, shifts: Tensor) -> Tensor:
        """For shifts [batch, ..., state]; with substitutes, [batch, trial, state]."""
        misfit = self.observed.misfit(against(self.background, shifts) + shifts)
        if self.substitutes is None:
            return misfit
        replaced, rows, values = self.substitutes[:3]
        return torch.where(replaced[:, None], values[:, None] - self.pattern.times(rows, shifts), misfit)

    def slopes(self, shift: Tensor | None = None) -> Tensor:
        """The Jacobian, [batch, sensor, place]; by default at the background."""
        states = self.background if shift is None else self.background + shift
        variances = linalg.diagonal(self.covariance)
        slopes = whitened_slopes(self.observed, states, self.method, self.pattern, variances, self.sync)
        if self.substitutes is None:
            return slopes
        return torch.where(self.substitutes.replaced[..., None], self.substitutes.rows, slopes)


class Start(NamedTuple):
    shift: Tensor
    control: Tensor
    misfit: Tensor
    cost: Tensor
    slopes: Tensor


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
        return torch.tensor(constants.LENGTHS, dtype=dtype, device=device)[:, None]


def trials(covariance: Tensor, pattern: Pattern, slopes: Tensor, state: Minimum) -> tuple[Tensor, Tensor, Tensor]:
    """The shifts and controls along the step, [batch, length, state], and Φ by the linear model, [batch, 2].

    That is its part within reach at the full step, and the part that no state could remove.
    """
    jacobian, cross, root, basis, _ = linear = Linearisation.of(pattern.matrix(slopes), covariance)
    reduced, lengths = linear.reduced(state.misfit), _lengths(slopes.dtype, slopes.device)
    target = reduced[..., None] + jacobian @ state.shift[..., None]
    weights = linalg.solve_with_root(root, target).mT
    usable = state.active[:, None, None] & weights.sum(-1, keepdim=True).isfinite()
    shift, control, reached = state.shift[:, None], state.control[:, None], (weights @ target)[:, 0, 0]
    shifts = shift + lengths * torch.where(usable, weights @ cross - shift, 0)
    controls = control + lengths * torch.where(usable, weights @ jacobian - control, 0)
    left = torch.zeros_like(reached) if basis is None else state.misfit.square().sum(-1) - reduced.square().sum(-1)
    return shifts, controls, torch.stack([reached, left], dim=1)


def best(
    shifts: Tensor, controls: Tensor, predicted: Tensor, misfits: Tensor, count: Tensor, state: Minimum
) -> tuple[Tensor, ...]:
    """The `Minimum` after the best of the `trials`."""
    costs, (reached, left) = misfits.square().sum(-1) + (shifts * controls).sum(-1), predicted.unbind(1)
    cost, chosen = costs.nan_to_num(torch.inf, torch.inf).min(-1)
    cost, size = torch.where(state.active, cost, state.cost), shifts.shape[-1]
    expected = count.clamp(max=size) if is_tall(misfits.shape[-1], size) else count
    tolerance = constants.CONVERGED * torch.maximum(cost - left, expected)
    as_predicted, counts = (costs[:, 1] - left - reached).abs() < tolerance, state.counts + state.active
    active = state.active & (state.cost - cost > tolerance) & ~as_predicted & (counts < state.caps)
    rows = torch.arange(len(chosen), device=chosen.device)
    return shifts[rows, chosen], controls[rows, chosen], misfits[rows, chosen], cost, counts, state.caps, active


def _iteration(problem: MapProblem, state: Minimum, slopes: Tensor) -> Minimum:
    backend = problem.backend
    found = backend.choose("gauss_newton.trials", trials, slopes)(problem.covariance, problem.pattern, slopes, state)
    pick = backend.choose("gauss_newton.best", best, slopes)
    after = Minimum(*pick(*found, problem.misfit(found[0]), problem.observed.count, state))
    if problem.pattern.constant is not None:  # it was linear over the members, but the step may go past them
        missed = (after.cost - found[2][:, 0]).abs() > torch.finfo(slopes.dtype).eps ** 0.5 * (1 + after.cost)
        if problem.sync.any(missed & state.active):
            raise NotLinear
    return after


def minimise(problem: MapProblem, start: Start, caps: Tensor, limit: int, trace: IterationTrace | None) -> Minimum:
    """Each experiment stops when Φ no longer falls, or falls just as the linear model said, or at its cap."""

    def recorded(iteration: int, state: Minimum) -> Minimum:
        if trace is not None:
            states = problem.background + state.shift
            norms, rows = problem.observed.residual_norm(states), trace.rows
            trace.record(iteration, states[rows, None], norms[rows, None], state.counts[rows])
        return state

    def advance(problem: MapProblem, state: Minimum, first: int, length: int) -> Minimum:
        for iteration in range(first, first + length):
            slopes = problem.slopes(state.shift) if iteration else start.slopes
            state = recorded(iteration + 1, _iteration(problem, state, slopes))
        return state

    state = Minimum(*start[:4], torch.zeros_like(caps), caps, caps.bool())
    done, *chunks = short_chunks(limit, problem.sync.free)
    state = advance(problem, recorded(0, state), 0, done)
    return settle(problem, state, advance, chunks, trace is None, done) if problem.sync.any(state.active) else state
