"""The minimum of Φ(x) = ‖y - H(x)‖²_R + ‖x - xᵇ‖²_C, by Gauss-Newton with a line search.

The iterate is kept as x = xᵇ + C u, so the second term is uᵀ(x - xᵇ) and C is never inverted.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchdarn import kernels
from torchdarn.filters.guarded_map.jacobian.slopes import NotLinear, whitened_slopes
from torchdarn.numerics import linalg
from torchdarn.numerics.backend import Backend
from torchdarn.numerics.covariance import against
from torchdarn.numerics.graph_breaks import cached_unless_compiling
from torchdarn.numerics.host_sync import HostSync
from torchdarn.numerics.kernel_registry import with_kernel
from torchdarn.observations.observed import Observed
from torchdarn.observations.pattern import Pattern
from torchdarn.solvers.jacobians import is_tall
from torchdarn.solvers.linearisation import Linearisation
from torchdarn.solvers.settle import settle, short_chunks
from torchdarn.solvers.trace import IterationTrace

# All step lengths are tried at once; those over 1 help down the steep side of a convex operator.
LENGTHS = (0.0, 1.0, 2.0, 1 / 2, 1 / 4, 1 / 16, 1 / 64, 1 / 1024)
CONVERGED = 0.005  # a fall in Φ, as a share of it or of its expectation


class Surrogates(NamedTuple):
    """Linear observations, values ≈ rows · (x - xᵇ) with unit noise, that stand in for some real ones."""

    replaced: Tensor  # [batch, sensor]
    rows: Tensor  # [batch, sensor, place]
    values: Tensor
    curved: Tensor  # [batch]: whether the operator was too curved to do without moment matching
    multimodal: Tensor  # [batch]: whether a replaced observation folds back, and so allows two states
    surprise: Tensor  # [batch, sensor]: the real observation's Φ, given all the others
    squares: Tensor  # and its squared misfit there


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
    surrogates: Surrogates | None = None

    def take(self, rows: Tensor) -> "MapProblem":
        return replace(
            self,
            observed=self.observed.take(rows),
            background=self.background[rows],
            covariance=self.covariance[rows],
            pattern=self.pattern.take(rows),
            surrogates=self.surrogates and Surrogates(*(part[rows] for part in self.surrogates)),
        )

    def misfit(self, shifts: Tensor) -> Tensor:
        """For shifts [batch, ..., state]; with surrogates, [batch, trial, state]."""
        misfit = self.observed.misfit(against(self.background, shifts) + shifts)
        if self.surrogates is None:
            return misfit
        replaced, rows, values = self.surrogates[:3]
        return torch.where(replaced[:, None], values[:, None] - self.pattern.times(rows, shifts), misfit)

    def slopes(self, shift: Tensor | None = None) -> Tensor:
        """The Jacobian, [batch, sensor, place]; by default at the background."""
        states = self.background if shift is None else self.background + shift
        variances = linalg.diagonal(self.covariance)
        slopes = whitened_slopes(self.observed, states, self.method, self.pattern, variances, self.sync)
        if self.surrogates is None:
            return slopes
        return torch.where(self.surrogates.replaced[..., None], self.surrogates.rows, slopes)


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


@cached_unless_compiling
def _lengths(dtype: torch.dtype, device: torch.device) -> Tensor:
    """Kept, since a copy to a GPU waits for it too."""
    with torch.inference_mode(False):
        return torch.tensor(LENGTHS, dtype=dtype, device=device)[:, None]


@with_kernel(lambda: kernels.guarded_map.gauss_newton.make_trials)
def make_trials(covariance: Tensor, pattern: Pattern, slopes: Tensor, state: Minimum) -> tuple[Tensor, Tensor, Tensor]:
    """The step to u = Jᵀ(J C Jᵀ + I)⁻¹(r + J(x - xᵇ)), at each of the `LENGTHS`.

    Returns the shifts and the controls, [batch, length, state], and Φ by the linear model, [batch, 2]. That is
    its part within reach at the full step, and the part that no state could remove.
    """
    jacobian, cross, root, basis, _ = linear = Linearisation.of(pattern.matrix(slopes), covariance)
    reduced, lengths = linear.reduce(state.misfit), _lengths(slopes.dtype, slopes.device)
    target = reduced[..., None] + jacobian @ state.shift[..., None]
    weights = linalg.solve_with_root(root, target).mT
    usable = state.active[:, None, None] & weights.sum(-1, keepdim=True).isfinite()
    shift, control, reached = state.shift[:, None], state.control[:, None], (weights @ target)[:, 0, 0]
    shifts = shift + lengths * torch.where(usable, weights @ cross - shift, 0)
    controls = control + lengths * torch.where(usable, weights @ jacobian - control, 0)
    left = torch.zeros_like(reached) if basis is None else state.misfit.square().sum(-1) - reduced.square().sum(-1)
    return shifts, controls, torch.stack([reached, left], dim=1)


@with_kernel(lambda: kernels.guarded_map.gauss_newton.choose_best_trial)
def choose_best_trial(
    shifts: Tensor, controls: Tensor, predicted: Tensor, misfits: Tensor, count: Tensor, state: Minimum
) -> Minimum:
    """The state after the trial with the lowest Φ, given their `misfits` [batch, length, sensor]."""
    costs, (reached, left) = misfits.square().sum(-1) + (shifts * controls).sum(-1), predicted.unbind(1)
    cost, chosen = costs.nan_to_num(torch.inf, torch.inf).min(-1)
    cost, size = torch.where(state.active, cost, state.cost), shifts.shape[-1]
    expected = count.clamp(max=size) if is_tall(misfits.shape[-1], size) else count
    tolerance = CONVERGED * torch.maximum(cost - left, expected)
    as_predicted, counts = (costs[:, 1] - left - reached).abs() < tolerance, state.counts + state.active
    active = state.active & (state.cost - cost > tolerance) & ~as_predicted & (counts < state.caps)
    rows = torch.arange(len(chosen), device=chosen.device)
    best = shifts[rows, chosen], controls[rows, chosen], misfits[rows, chosen]
    return Minimum(*best, cost, counts, state.caps, active)


def _take_step(problem: MapProblem, state: Minimum, slopes: Tensor) -> Minimum:
    shifts, controls, predicted = problem.backend.run(make_trials, problem.covariance, problem.pattern, slopes, state)
    misfits, count = problem.misfit(shifts), problem.observed.count
    after = problem.backend.run(choose_best_trial, shifts, controls, predicted, misfits, count, state)
    if problem.pattern.constant is not None:  # it was linear over the members, but the step may go past them
        missed = (after.cost - predicted[:, 0]).abs() > torch.finfo(slopes.dtype).eps ** 0.5 * (1 + after.cost)
        if problem.sync.any(missed & state.active):
            raise NotLinear
    return after


def minimise(problem: MapProblem, start: Start, caps: Tensor, limit: int, trace: IterationTrace | None) -> Minimum:
    """Each experiment stops when Φ no longer falls, or falls just as the linear model said, or at its cap."""

    def record(iteration: int, state: Minimum) -> Minimum:
        if trace is not None:
            states = problem.background + state.shift
            norms, rows = problem.observed.residual_norm(states), trace.rows
            trace.record(iteration, states[rows, None], norms[rows, None], state.counts[rows])
        return state

    def advance(problem: MapProblem, state: Minimum, first: int, length: int) -> Minimum:
        for iteration in range(first, first + length):
            slopes = problem.slopes(state.shift) if iteration else start.slopes
            state = record(iteration + 1, _take_step(problem, state, slopes))
        return state

    state = Minimum(*start[:4], torch.zeros_like(caps), caps, caps.bool())
    done, *chunks = short_chunks(limit, problem.sync.free)
    state = advance(problem, record(0, state), 0, done)
    return settle(problem, state, advance, chunks, trace is None, done) if problem.sync.any(state.active) else state
