"""The ensemble transform Kalman filter, global or local."""

from typing import Any, Literal

import torch
from torch import Tensor

from torchdarn import kernels
from torchdarn.analysis.inflation import rotate
from torchdarn.analysis.problem import Analysis, Context, Problem
from torchdarn.analysis.transform import LARGEST_KERNEL_ENSEMBLE, global_transform, transform
from torchdarn.filters.contract import Traits
from torchdarn.filters.kalman.adaptive import AdaptiveFilter
from torchdarn.numerics import host
from torchdarn.numerics.draws import Purpose, label
from torchdarn.numerics.inputs import PerExperiment
from torchdarn.numerics.kernel_registry import with_kernel

_LARGEST_FUSED_STATE = 1024  # past it, the separate kernels share one experiment among the threads


@with_kernel(lambda: kernels.ensemble.etkf.analyse_plainly)
def analyse_plainly(problem: Problem, factors: Tensor, key: int | None) -> Analysis:
    """The global transform, inflation by the `factors` [batch or 1], and with a `key` the random rotation."""
    mean, anomalies = global_transform(problem.ensemble, problem.misfits)
    anomalies = anomalies * factors[:, None, None]
    return Analysis(mean, anomalies if key is None else rotate(anomalies, problem.draws, key))


class ETKF(AdaptiveFilter):
    """The ETKF with the symmetric square root (Bishop et al. 2001; Wang et al. 2004).

    With d = R^-½(y - ȳ) and S = R^-½ Y' / √(N - 1), the mean moves by X'ᵀ(I + SSᵀ)⁻¹ S d / √(N - 1), and the anomalies
    become (I + SSᵀ)^-½ X'. With `localization` it is the LETKF.
    """

    _traits = Traits(name="etkf", title="ETKF", localizes=True, adapts=True)

    def _prepare(self, context: Context) -> None:
        layout = context.layout
        self._prepare_neighbours(context, lambda: (layout.geometry.points, layout.sensors))
        like, factors = context.first_ensemble, self.inflation
        others = self.relaxation, self.additive_inflation
        fused = (
            type(self).update is ETKF.update
            and self._near is self._tuning is self.guard is None
            and not any(isinstance(own, Tensor) or own for own in others)
            and like.dtype is torch.float64
            and like.shape[1] <= LARGEST_KERNEL_ENSEMBLE
            and like.shape[2] <= _LARGEST_FUSED_STATE
        )
        self._fused_factors = (
            torch.as_tensor(factors, dtype=like.dtype, device=like.device).reshape(-1) if fused else None
        )

    def _analyse(self, problem: Problem) -> Analysis:
        backend, factors, observed = self._context.backend, self._fused_factors, problem.observed
        complete = observed.present is None and observed.uncorrelated
        if factors is None or not complete or not backend.allows_kernels:
            return super()._analyse(problem)
        host.pin(factors)
        factors = factors[problem.rows] if 1 < factors.shape[0] != problem.rows.shape[0] else factors
        key = label(Purpose.ROTATION, problem.step) if self.rotate else None
        return backend.run(analyse_plainly, problem, factors, key)

    def update(self, problem: Problem) -> Analysis:
        local = self._neighbours(problem, of_sensors=False)
        return Analysis(*transform(problem.ensemble, problem.misfits, self._context.backend, local))


class LETKF(ETKF):
    """The local ETKF (Hunt et al. 2007): one transform for each variable, from the sensors near it."""

    _traits = Traits(name="letkf", title="LETKF", localizes=True, adapts=True)

    def __init__(
        self, *, localization: PerExperiment | Literal["auto", "adaptive"] | None = "auto", **common: Any
    ) -> None:
        super().__init__(localization=localization, **common)
