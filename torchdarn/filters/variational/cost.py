"""The minimum of ½‖x - xᵇ‖²_B + ½‖R^-½(y - H(M(x)))‖², where M runs the model over a window, which may be empty.

The unknown is u, with x = xᵇ + Bu and ‖x - xᵇ‖²_B = uᵀBu, so that B needs neither an inverse nor a root.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchdarn.analysis.problem import Problem
from torchdarn.filters.belief import innovation_series
from torchdarn.models.forecast import Forecaster
from torchdarn.models.tangent import step_with_tangent
from torchdarn.numerics import linalg
from torchdarn.solvers import jacobians
from torchdarn.solvers.settle import choose, settle, short_chunks

_TOLERANCE = 1e-2  # on a step's root mean square over the variables, in standard deviations of the analysis
_HALVINGS = 10  # of a step, all tried in one call; 1/512 of it still tames an exponential operator


class Linearised(NamedTuple):
    """About one state, in float64."""

    misfit: Tensor  # r, [batch, sensor]
    jacobian: Tensor  # G = -∂r/∂x, [batch, sensor, state]
    root: Tensor  # the Cholesky factor of G B Gᵀ + I
    tangent: Tensor  # ∂M/∂x; of size 0 for an empty window


class Fitted(NamedTuple):
    start: Tensor  # the state at the start of the window
    covariance: Tensor  # at its end
    series: dict[str, Tensor]


class _State(NamedTuple):
    unknown: Tensor
    misfit: Tensor  # these four are the last `Linearised`
    jacobian: Tensor
    root: Tensor
    tangent: Tensor
    counts: Tensor
    limits: Tensor
    active: Tensor


@dataclass(frozen=True)
class Cost:
    problem: Problem
    background: Tensor  # xᵇ
    covariance: Tensor  # B, in float64
    forecaster: Forecaster | None = None  # without noise
    window: range = range(0)  # the steps that M starts from

    def take(self, rows: Tensor) -> "Cost":
        parts = self.problem.take(rows), self.background[rows], self.covariance[rows]
        return replace(self, problem=parts[0], background=parts[1], covariance=parts[2])

    def states(self, unknowns: Tensor) -> Tensor:
        """x for `unknowns` [batch, trial, state]."""
        return self.background[:, None] + (unknowns @ self.covariance).to(self.background.dtype)

    def run(self, states: Tensor, stop: int) -> Tensor:
        """`states` [batch, trial, state], from the start of the window to this step."""
        if self.forecaster is None or stop == self.window.start:
            return states
        return self.forecaster.advance(states, self.window.start, stop - self.window.start, self.problem.rows)[0]

    def __call__(self, unknowns: Tensor) -> Tensor:
        misfits = self.problem.observed.misfit(self.run(self.states(unknowns), self.window.stop)).double()
        return (((unknowns @ self.covariance) * unknowns).sum(-1) + misfits.square().sum(-1)) / 2

    def linearise(self, unknown: Tensor) -> Linearised:
        observed, state, tangent = self.problem.observed, self.states(unknown[:, None])[:, 0], None
        for step in self.window:
            assert self.forecaster is not None
            state, one = step_with_tangent(self.forecaster.model, state, step, self.problem.rows)
            tangent = one if tangent is None else one @ tangent
        scales = linalg.diagonal(self.covariance).detach().clamp(min=0).sqrt().to(state.dtype)
        jacobian = jacobians.whitened_jacobian(observed, state, jacobians.resolve(None, observed.operator), scales)
        jacobian = jacobian.double() if tangent is None else jacobian.double() @ tangent
        gram = jacobian @ self.covariance @ jacobian.mT
        root = linalg.cholesky(gram + linalg.identity_like(gram))
        return Linearised(
            observed.misfit(state).double(), jacobian, root, unknown[:, :0] if tangent is None else tangent
        )

    def descent(self, unknown: Tensor, about: Linearised) -> Tensor:
        """Minus the gradient with respect to x: Gᵀr - B⁻¹(x - xᵇ)."""
        return linalg.apply(about.jacobian.mT, about.misfit) - unknown

    def _target(self, unknown: Tensor, about: Linearised) -> Tensor:
        """The minimum of the linearised cost."""
        innovation = about.misfit + linalg.apply(about.jacobian, linalg.apply(self.covariance, unknown))
        return (about.jacobian.mT @ linalg.solve_with_root(about.root, innovation[..., None]))[..., 0]

    def _fit(self, unknown: Tensor, first: Linearised, last: Linearised) -> Fitted:
        gain = linalg.solve_with_root(last.root, last.jacobian @ self.covariance).mT
        kept = linalg.identity_like(self.covariance) - gain @ last.jacobian
        if self.window:
            kept, gain = last.tangent @ kept, last.tangent @ gain
        covariance = kept @ self.covariance @ kept.mT + gain @ gain.mT  # Joseph's form stays positive
        whitened = torch.linalg.solve_triangular(first.root, first.misfit[..., None], upper=False)
        chi_square, squares = whitened.square().sum((1, 2)), first.misfit.square() / first.root.square().sum(-1)
        fit = chi_square, 2 * linalg.diagonal(first.root).log().sum(-1), squares.detach().sum(-1)
        start = self.states(unknown[:, None])[:, 0].masked_fill(~chi_square.isfinite()[:, None], torch.nan)
        return Fitted(start, (covariance + covariance.mT) / 2, innovation_series(self.problem.observed, *fit))

    def kalman_update(self) -> Fitted:
        """One full step from the background."""
        origin = torch.zeros_like(self.covariance[:, 0])
        about = self.linearise(origin)
        return self._fit(self._target(origin, about), about, about)

    def _iterate(self, state: _State, first: int, length: int) -> _State:
        for iteration in range(first, first + length):
            unknown, active, last = state.unknown, state.active, Linearised(*state[1:5])
            about = self.linearise(unknown) if iteration else last
            step = self._target(unknown, about) - unknown
            lengths = 0.5 ** torch.arange(_HALVINGS, dtype=step.dtype, device=step.device)
            with torch.no_grad():
                costs = self(unknown[:, None] + lengths[:, None] * step[:, None]).nan_to_num(torch.inf)
                lowest, best = costs.min(1)
                now = ((unknown * linalg.apply(self.covariance, unknown)).sum(-1) + about.misfit.square().sum(-1)) / 2
                # The step's square in the metric of the Hessian. Over a small one, costs differ mostly by rounding.
                small = (self.descent(unknown, about) * linalg.apply(self.covariance, step)).mean(-1) < _TOLERANCE**2
            moves, counts = active & (small | (lowest < now)), state.counts + active
            unknown = choose(moves, unknown + torch.where(small, 1, lengths[best])[:, None] * step, unknown)
            about = Linearised(*(choose(active, new, old) for new, old in zip(about, last, strict=True)))
            state = _State(unknown, *about, counts, state.limits, moves & ~small & (counts < state.limits))
        return state

    def minimise(self, limits: Tensor, most: int) -> Fitted:
        """By at most `limits` [batch] Gauss-Newton steps, each cut to the length that lowers the cost most."""
        origin = torch.zeros_like(self.covariance[:, 0])
        first = self.linearise(origin)
        state = _State(origin, *first, torch.zeros_like(limits), limits, limits > 0)
        state = settle(self, state, Cost._iterate, short_chunks(most, origin.is_cpu))
        fitted = self._fit(state.unknown, first, Linearised(*state[1:5]))
        return fitted._replace(series=fitted.series | {"iterations": state.counts})
