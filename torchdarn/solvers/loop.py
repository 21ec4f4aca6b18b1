"""The paper's iteration x ← x + C Jᵀ(J C Jᵀ + γR)⁻¹(y - H(x)), until ‖y - H(x)‖_R is under a bound."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchdarn import kernels
from torchdarn.numerics.backend import Backend
from torchdarn.numerics.kernel_registry import with_kernel
from torchdarn.solvers.settle import settle
from torchdarn.solvers.steps import MatrixFreeStep, Step
from torchdarn.solvers.trace import IterationTrace
from torchdarn.solvers.traced import OperatorProgram

CHUNK = 32  # iterations between host synchronisations; it divides 64, the iterations that one word of signs lasts
COMPILED_PIECE = 8  # iterations in one graph: more take longer to compile


@dataclass(frozen=True)
class Rule:
    """When each experiment stops, and its γⁱ = γ⁰ · factors[i]. `factors` runs a chunk past the largest cap."""

    bounds: Tensor
    caps: Tensor
    gamma_scale: Tensor  # γ⁰, or with `adaptive` its ratio to trace(J C Jᵀ) / trace(R)
    factors: Tensor
    adaptive: bool
    descent_only: bool


class _State(NamedTuple):
    states: Tensor
    misfit: Tensor
    square: Tensor  # ‖r‖²_R
    counts: Tensor
    active: Tensor
    limits: Tensor
    caps: Tensor
    first_gamma: Tensor


_Chunk = tuple[_State, list[Tensor]]


def _is_unfinished(square: Tensor, counts: Tensor, limits: Tensor, caps: Tensor) -> Tensor:
    return (square >= limits) & (square < torch.inf) & (counts < caps)


def _run_chunk(
    step: Step, state: _State, factors: Tensor, signs: Tensor | None, descent_only: bool, watched: Tensor | None
) -> _Chunk:
    """The state after one iteration for each factor, and the iterates and ‖r‖² of the `watched` rows."""
    history = []
    states, misfit, square, counts, active, limits, caps, first_gamma = state
    gammas = factors[:, None] * first_gamma + torch.finfo(states.dtype).tiny
    for index in range(len(factors)):
        trial = states + step.increment(states, misfit, gammas[index], None if signs is None else signs[index])
        trial_misfit = step.observed.misfit(trial)
        trial_square = trial_misfit.square().sum(-1)
        accept = active & (trial_square <= square) if descent_only else active
        states, misfit = torch.where(accept[:, None], trial, states), torch.where(accept[:, None], trial_misfit, misfit)
        square, counts = torch.where(accept, trial_square, square), counts + active
        active = _is_unfinished(square, counts, limits, caps)
        if watched is not None:
            history.append((states[watched], square[watched]))
    stacked = [torch.stack([entry[part] for entry in history], dim=1) for part in (0, 1)] if history else []
    return _State(states, misfit, square, counts, active, limits, caps, first_gamma), stacked


@cache
def _compiler() -> Callable[..., _Chunk]:
    return torch.compile(_run_chunk, dynamic=False, fullgraph=True)


def _chunks(limit: int, compiled: bool) -> Iterator[int]:
    """1, 1, 2, 4, ... up to `CHUNK`, so that a short iteration wastes little."""
    done = 0
    while done < limit:
        length = min(max(done, COMPILED_PIECE), CHUNK) if compiled else min(max(done, 1), CHUNK, limit - done)
        yield length
        done += length


def first_gammas(start: Tensor, step: Step, rule: Rule) -> Tensor:
    if not rule.adaptive:
        return rule.gamma_scale
    return rule.gamma_scale * step.projected_trace(start) / step.observed.noise_trace


@with_kernel(lambda: kernels.ensemble.spsa.iterate)
def iterate(
    start: Tensor, step: Step, rule: Rule, trace: IterationTrace | None, backend: Backend
) -> tuple[Tensor, Tensor, Tensor]:
    """The last iterates [batch, state], NaN where the residual is not finite; their numbers; and γ⁰."""
    first_gamma, misfit = first_gammas(start, step, rule), step.observed.misfit(start)
    square, counts, limits = misfit.square().sum(-1), torch.zeros_like(rule.caps), rule.bounds.square()
    active = _is_unfinished(square, counts, limits, rule.caps)
    state = _State(start, misfit, square, counts, active, limits, rule.caps, first_gamma)
    function = step.observed.operator.function
    is_steady = function is None or not (function.draws_noise or function.keeps_state)
    compiled = not isinstance(step, MatrixFreeStep) and backend.compiles_torch and is_steady
    watched = None if trace is None else trace.rows
    if compiled:
        watched = counts.new_zeros(1) if watched is None else watched.clone()  # one graph, traced or not
        rows = torch.arange(backend.batch, device=start.device).clamp(max=len(start) - 1)
        step, state = step.take(rows), _State(*(part[rows] for part in state))
        step = replace(step, observed=step.observed.for_compiling())

    def advance(step: Step, state: _State, first: int, length: int) -> _State:
        signs, factors = step.signs(state.states, first, length), rule.factors[first : first + length]
        run = partial(backend.run_compiled, _run_chunk, _compiler()) if compiled else _run_chunk
        piece = COMPILED_PIECE if compiled else length
        histories = []
        for at in range(0, length, piece):
            own_signs = None if signs is None else signs[at : at + piece]
            state, history = run(step, state, factors[at : at + piece], own_signs, rule.descent_only, watched)
            histories.append(history)
        if trace is not None:
            states, squares = (torch.cat(parts, dim=1) for parts in zip(*histories, strict=True))
            trace.record(first + 1, states, squares.sqrt(), state.counts[trace.rows])
        return state

    if trace is not None:
        trace.record(0, start[trace.rows, None], square[trace.rows, None].sqrt(), counts[trace.rows])
    chunks = _chunks(len(rule.factors) - CHUNK, compiled)
    state = settle(step, state, advance, chunks, compact=not compiled and trace is None)
    states = torch.where(state.square.isfinite()[:, None], state.states, torch.nan)
    return states[: len(start)], state.counts[: len(start)], first_gamma


@with_kernel(lambda: kernels.ensemble.nudging.iterate_traced)
def iterate_traced(
    start: Tensor, step: Step, rule: Rule, trace: IterationTrace | None, backend: Backend, program: OperatorProgram
) -> tuple[Tensor, Tensor, Tensor]:
    return iterate(start, step, rule, trace, backend)


def nudge(
    start: Tensor,
    step: Step,
    rule: Rule,
    backend: Backend,
    trace: IterationTrace | None = None,
    program: OperatorProgram | None = None,
) -> tuple[Tensor, Tensor]:
    """The first two of `iterate`, from a kernel where one serves: that of the built-in operators, or a traced one."""
    given = start, step, rule, trace, backend
    if backend.allows_kernels and step.fits_kernel():
        states, counts, first_gamma = backend.run(iterate, *given)
    elif program is not None:
        states, counts, first_gamma = backend.run(iterate_traced, *given, program)
    else:
        states, counts, first_gamma = iterate(*given)
    if trace is not None:
        trace.gammas = first_gamma[trace.rows, None].detach() * rule.factors[:: trace.stride][: trace.norms.shape[1]]
    return states, counts
