"""The approximate Levenberg-Marquardt ensemble randomized maximum likelihood method."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdarn.analysis.problem import Analysis, Problem
from torchdarn.filters.contract import Filter, Traits
from torchdarn.filters.kalman.gain import apply_gain, perturbations
from torchdarn.numerics import inputs, statistics
from torchdarn.numerics.inputs import PerExperiment, PerExperimentCount
from torchdarn.solvers.settle import choose, settle, short_chunks


class _State(NamedTuple):
    ensemble: Tensor
    misfits: Tensor
    noise: Tensor
    damping: Tensor
    counts: Tensor
    accepted: Tensor
    active: Tensor


def _mismatch(misfits: Tensor, noise: Tensor) -> Tensor:
    return (misfits + noise).square().sum(-1).mean(-1)


class LMEnRML(Filter):
    """Each member moves by S_x S_yᵀ(S_y S_yᵀ + (1 + λ)R)⁻¹(yⱼ - H(xⱼ)) (Chen and Oliver 2013).

    A step that lowers the mean mismatch is kept and divides λ by 10; any other multiplies it by 10. λ starts at
    `damping`, or else at the power of ten under mismatch / 2p. The iteration ends when a kept step gains less than
    1 % or reaches the noise level p.
    """

    _traits = Traits(name="lm_enrml", title="LM-EnRML")

    def __init__(
        self, *, max_iterations: PerExperimentCount = 20, damping: PerExperiment | None = None, **common: Any
    ) -> None:
        super().__init__(**common)
        self.max_iterations = inputs.count(max_iterations, "max_iterations")
        self.damping = None if damping is None else inputs.setting(damping, "damping", low_allowed=True)

    def _advance(self, problem: Problem, state: _State, first: int, length: int) -> _State:
        for _ in range(length):
            anomalies, scaled = statistics.split(state.ensemble)[1], statistics.scaled_anomalies(state.misfits)[1]
            shift = 1 + state.damping[:, None, None]
            trial = state.ensemble + apply_gain(anomalies, scaled, state.misfits + state.noise, shift)
            misfits = problem.observed.misfit(trial)
            before, after = _mismatch(state.misfits, state.noise), _mismatch(misfits, state.noise)
            accept, counts = state.active & (after < before), state.counts + state.active
            done = accept & ((after > 0.99 * before) | (after <= problem.observed.count))
            state = _State(
                choose(accept, trial, state.ensemble),
                choose(accept, misfits, state.misfits),
                state.noise,
                torch.where(accept, state.damping / 10, state.damping * 10),
                counts,
                state.accepted + accept,
                state.active & ~done & (counts < problem.each(self.max_iterations)),
            )
        return state

    def update(self, problem: Problem) -> Analysis:
        noise, zeros = perturbations(problem), problem.each(0.0)
        mismatch = _mismatch(problem.misfits, noise)
        if self.damping is None:
            damping = 10 ** (mismatch.detach() / (2 * problem.observed.count)).log10().floor()
        else:
            damping = problem.each(self.damping)
        state = _State(problem.ensemble, problem.misfits, noise, damping, zeros, zeros, mismatch.isfinite())
        state = settle(
            problem, state, self._advance, short_chunks(int(inputs.largest(self.max_iterations)), zeros.is_cpu)
        )
        mean, anomalies = statistics.split(torch.where(mismatch.isfinite()[:, None, None], state.ensemble, torch.nan))
        return Analysis(mean, anomalies, {"iterations": state.counts, "accepted_steps": state.accepted})
