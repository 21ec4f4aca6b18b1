"""The covariance C of the nudging filters: (1 - w) · a fixed covariance + w · taper ∘ P."""

from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchdarn.analysis.problem import Context, Problem
from torchdarn.errors import InputError
from torchdarn.filters.contract import Filter, Sizes
from torchdarn.numerics import inputs, statistics
from torchdarn.numerics.covariance import Covariance, Dense, Diagonal, against, as_covariance, check_covariance, take
from torchdarn.numerics.inputs import Array, PerExperiment
from torchdarn.solvers.steps import DENSE_LIMIT

_WEIGHTS = {"diagonal": 0.0, "full": 0.0, "ensemble": 1.0, "hybrid": 0.5}  # the ensemble's share in each kind


@dataclass(frozen=True)
class _Hybrid(Covariance):
    """For large states: a diagonal, plus P through its anomalies or taper ∘ P on neighbour lists."""

    fixed: Tensor  # [batch, state]
    factors: Tensor  # [batch, member, state], with w P = factorsᵀ factors
    neighbours: Tensor | None = None
    band: Tensor | None = None  # [batch, state, place]

    def diagonal(self) -> Tensor:
        return self.fixed + self.factors.square().sum(1)

    def times(self, vectors: Tensor) -> Tensor:
        flat = vectors.reshape(len(vectors), -1, vectors.shape[-1])
        if self.band is None:
            product = (flat @ self.factors.mT) @ self.factors
        else:
            product = (flat[..., self.neighbours] * self.band[:, None]).sum(-1)
        return product.reshape(vectors.shape) + against(self.fixed, vectors) * vectors

    def root_times(self, vectors: Tensor) -> Tensor:
        """diag(C)^½ v: SPSA, the one user, needs only the scale of each variable."""
        return vectors * against(self.diagonal().sqrt(), vectors)

    def take(self, rows: Tensor) -> "_Hybrid":
        band = None if self.band is None else self.band[rows]
        return _Hybrid(self.fixed[rows], self.factors[rows], self.neighbours, band)


class BackgroundFilter(Filter):
    """A filter with a covariance C of its own. `localization` tapers the ensemble's part of it."""

    _usual_kind: ClassVar[str] = "diagonal"

    def __init__(self, *, covariance: Array | None, ensemble_weight: PerExperiment | None, **common: Any) -> None:
        super().__init__(**common)
        kind = self._usual_kind if ensemble_weight is None else "hybrid"
        self.covariance = covariance
        if isinstance(covariance, str):
            kind = inputs.choice(covariance, "covariance (if not an array)", _WEIGHTS)
        elif covariance is not None:
            self.covariance = check_covariance(covariance, "covariance", definite=False)
        weight = _WEIGHTS[kind] if ensemble_weight is None else ensemble_weight
        self._kind, self.ensemble_weight = kind, inputs.setting(weight, "ensemble_weight", high=1, low_allowed=True)
        if kind != "hybrid" and (torch.as_tensor(self.ensemble_weight, device="cpu") != _WEIGHTS[kind]).any():
            raise InputError(f"ensemble_weight needs covariance=hybrid, not {kind}")
        self._uses_ensemble = inputs.largest(self.ensemble_weight) > 0

    def _place_sensors(self) -> None:
        """Its taper is among the variables."""

    def _resolved_defaults(self) -> dict[str, object]:
        return {"covariance": self._kind}

    def _prepare(self, context: Context) -> None:
        ensemble, size = context.first_ensemble, context.first_ensemble.shape[-1]
        if isinstance(self.covariance, Tensor):
            self._fixed = as_covariance(self.covariance, "covariance", size, ensemble, definite=False)
        else:
            climate = context.climate_covariance(full=self._kind in ("full", "hybrid"))
            self._fixed = climate or Diagonal.of(statistics.variance(ensemble))
        self._dense = size <= DENSE_LIMIT or isinstance(self._fixed, Dense)
        self._neighbours, self._taper = None, None
        if not self._uses_ensemble:
            if isinstance(self._fixed, Dense):
                self._fixed.root_times(ensemble[:, 0])  # find the root once, not in each cycle
        elif (localization := context.layout.localization(self.localization)) is not None:
            points = localization.geometry.points
            if self._dense:
                self._taper = localization.within(points)
            else:
                self._neighbours, self._taper = localization.neighbours(points, points)

    def _working_values(self, sizes: Sizes) -> int:
        full = getattr(self.covariance, "ndim", 0) == 2 or (self._kind == "full" and sizes.size <= DENSE_LIMIT)
        matrices = (
            6 * sizes.size**2
            if full
            else 6 * sizes.size * min(sizes.size, DENSE_LIMIT if sizes.size <= DENSE_LIMIT else 32)
        )
        return super()._working_values(sizes) + matrices * (full or self._uses_ensemble)

    def _background(self, problem: Problem) -> Covariance:
        fixed = self._fixed.take(problem.rows)
        if not self._uses_ensemble:
            return fixed
        weight = problem.each(self.ensemble_weight)[:, None, None]
        factors = problem.anomalies * (weight / (problem.ensemble.shape[1] - 1)).sqrt()
        taper = 1.0 if self._taper is None else take(self._taper, problem.rows)
        variances = fixed.diagonal().expand_as(problem.mean)
        if self._dense:
            matrix = fixed.matrix if isinstance(fixed, Dense) else torch.diag_embed(variances)
            return Dense((1 - weight) * matrix + taper * (factors.mT @ factors))
        if self._neighbours is None:
            return _Hybrid((1 - weight[:, 0]) * variances, factors)
        band = torch.stack([(factors * factors[..., near]).sum(1) for near in self._neighbours.unbind(1)], dim=-1)
        return _Hybrid((1 - weight[:, 0]) * variances, factors, self._neighbours, taper * band)
