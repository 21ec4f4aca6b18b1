"""The iterative ETKF with residual nudging: section 3 of Luo and Hoteit (2014)."""

import warnings
from typing import Any, Literal

import torch

from torchdarn.analysis.localization.layout import localizes
from torchdarn.analysis.problem import Analysis, Context, Problem
from torchdarn.analysis.transform import transform
from torchdarn.errors import InputError
from torchdarn.filters.contract import Sizes, Traits
from torchdarn.filters.nudging.background import BackgroundFilter
from torchdarn.numerics import inputs
from torchdarn.numerics.covariance import Dense, Diagonal
from torchdarn.numerics.draws import Purpose, label
from torchdarn.numerics.inputs import Array, PerExperiment, PerExperimentCount
from torchdarn.observations.operators import BoundPointwise
from torchdarn.solvers import jacobians, loop
from torchdarn.solvers.schedules import SCHEDULES, gamma_factors
from torchdarn.solvers.steps import DENSE_LIMIT, MatrixFreeStep, Step, make_step
from torchdarn.solvers.trace import IterationTrace
from torchdarn.solvers.traced import OperatorProgram, TracedOperator

_SLOW_ITERATIONS = 300_000  # about a minute on torch


class IETKFRN(BackgroundFilter):
    """The mean is iterated by x ← x + C Jᵀ(J C Jᵀ + γR)⁻¹ r until ‖r‖_R < β√p; the anomalies are the ETKF's.

    This is the iterative ETKF with residual nudging (Luo and Hoteit 2014).

    Args:
        covariance: the fixed part of C: a variance, a vector or a matrix. Or C's kind: the climatology's "diagonal"
            (the default) or "full" matrix, the "ensemble" covariance P, or a "hybrid". Without a built-in model or a
            simulated twin, the first ensemble's variances stand in for the climatology.
        ensemble_weight: the share of P in C: by default 0, and 0.5 in a hybrid.
        jacobian: "spsa", "jacrev", "analytic" or "differences". By default "spsa", and "analytic" for the built-in
            linear operator.
        beta: by default 2, and 1 for the built-in linear operator.
        max_iterations: the cap on each cycle.
        schedule: "exponential", "harmonic", "geometric" (with `gamma_ratio`) or "constant".
        gamma_scale: the factor on γ⁰ = trace(J C Jᵀ) / trace(R); with the constant schedule, γ itself.
        descent_only: refuse a step that raises the residual norm.
        perturbation: SPSA's α. By default 1e-3, and 3e-2 in float32, where 1e-3 would lose most digits.
    """

    _traits = Traits(
        name="ietkf_rn", title="IETKF-RN", collapses=True, localizes=True, compiles=True, takes_slopes=True
    )

    def __init__(
        self,
        *,
        covariance: Array | Literal["diagonal", "full", "ensemble", "hybrid"] | None = None,
        ensemble_weight: PerExperiment | None = None,
        jacobian: Literal["spsa", "jacrev", "analytic", "differences"] | None = None,
        beta: PerExperiment | None = None,
        max_iterations: PerExperimentCount = 15000,
        schedule: Literal["exponential", "harmonic", "geometric", "constant"] = "exponential",
        gamma_scale: PerExperiment = 1.0,
        gamma_ratio: float = 0.9,
        descent_only: bool = False,
        perturbation: float | None = None,
        **common: Any,
    ) -> None:
        self._default_beta = beta is None
        beta = 2.0 if beta is None else beta
        super().__init__(covariance=covariance, ensemble_weight=ensemble_weight, beta=beta, **common)
        self.jacobian = jacobian and inputs.choice(jacobian, "jacobian", ("spsa", *jacobians.EXACT_METHODS))
        self.max_iterations = inputs.count(max_iterations, "max_iterations", low=0)
        self.schedule = inputs.choice(schedule, "schedule", SCHEDULES)
        self.gamma_scale = inputs.setting(gamma_scale, "gamma_scale")
        self.gamma_ratio = float(inputs.setting(gamma_ratio, "gamma_ratio", high=1))
        self.descent_only = bool(descent_only)
        self.perturbation = None if perturbation is None else float(inputs.setting(perturbation, "perturbation"))
        if localizes(self.localization) and not self._uses_ensemble:
            raise InputError(
                "localization tapers the ensemble's part of C, and C has none: set ensemble_weight above 0 "
                "(on the command line, filter.covariance=ensemble or hybrid)"
            )

    def _prepare(self, context: Context) -> None:
        super()._prepare(context)
        operator, like = context.operator, context.first_ensemble
        linear = isinstance(operator, BoundPointwise) and operator.kind == "linear"
        self.jacobian = jacobians.resolve(self.jacobian or ("analytic" if linear else "spsa"), operator, "spsa")
        if linear and self._default_beta:
            self.beta = 1.0
        if self.perturbation is None:
            self.perturbation = 1e-3 if like.dtype == torch.float64 else 3e-2
        self._longest = int(inputs.largest(self.max_iterations))
        self._factors = gamma_factors(self.schedule, self._longest + loop.CHUNK, self.gamma_ratio, like)
        self._traced, self._has_said_why = TracedOperator(self.jacobian, context.backend), False

    def _say_if_slow(self, reason: str | None) -> None:
        """Once, before the first iteration that runs on torch on a CPU."""
        context, most = self._context, self._longest * self._context.time_count
        if reason is None or self._has_said_why or context.backend.device.type != "cpu":
            return
        self._has_said_why = True
        if most >= _SLOW_ITERATIONS or (context.backend.compile and context.backend.allows_kernels):
            warnings.warn(
                f"this run may be slow: its up to {most:,} iterations run on torch, some hundreds of times slower "
                f"than in a kernel, because {reason}. A lower max_iterations shortens it",
                stacklevel=1,
            )

    def _choose_program(self, step: Step, problem: Problem) -> OperatorProgram | None:
        backend = self._context.backend
        if not backend.allows_kernels:
            self._say_if_slow("gradients are kept" if torch.is_grad_enabled() else "kernels are off")
        elif isinstance(step, MatrixFreeStep) or not isinstance(step.covariance, Dense | Diagonal):
            self._say_if_slow("the state is too large for a matrix")
        elif not step.fits_kernel():
            scales = step.covariance.diagonal().sqrt()
            program = self._traced.checked_program(step.observed, problem.step, problem.mean, scales)
            self._say_if_slow(self._traced.refusal)
            return program
        return None

    def _working_values(self, sizes: Sizes) -> int:
        dense = self.jacobian == "differences" or (self.jacobian == "jacrev" and sizes.size <= DENSE_LIMIT)
        return super()._working_values(sizes) + 4 * loop.CHUNK * sizes.size + 8 * sizes.size**2 * dense

    def _values_at_once(self, sizes: Sizes) -> int:
        return sizes.size  # the iteration moves the mean alone

    def update(self, problem: Problem) -> Analysis:
        assert self.jacobian is not None and self.perturbation is not None
        backend, observed, start = self._context.backend, problem.observed, problem.mean
        step = make_step(
            self.jacobian,
            start.shape[-1],
            observed,
            self._background(problem),
            problem.draws,
            label(Purpose.SPSA, problem.step),
            self.perturbation,
        )
        rule = loop.Rule(
            bounds=problem.each(self.beta) * observed.count.sqrt(),
            caps=problem.each(self.max_iterations).long(),
            gamma_scale=problem.each(self.gamma_scale),
            factors=self._factors,
            adaptive=self.schedule != "constant",
            descent_only=self.descent_only,
        )
        trace = None if problem.traced is None else IterationTrace.empty(problem.traced, self._longest, start)
        mean, iterations = loop.nudge(start, step, rule, backend, trace, self._choose_program(step, problem))
        return Analysis(
            mean,
            transform(problem.ensemble, problem.misfits, backend)[1],
            {"iterations": iterations.to(start.dtype)},
            trace=trace,
        )


class ConstantIETKFRN(IETKFRN):
    """The paper's variant with a constant γ, under a name of its own."""

    _traits = Traits(
        name="ietkf_rn_const",
        title="IETKF-RN with constant γ",
        collapses=True,
        localizes=True,
        takes_slopes=True,
        compiles=True,
        not_in_configs=("schedule", "gamma_ratio"),
    )

    def __init__(self, **settings: Any) -> None:
        super().__init__(schedule="constant", **settings)
