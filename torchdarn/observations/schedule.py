"""A stretch of observation times, laid out for a batch of experiments."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchdarn.numerics import host, statistics
from torchdarn.numerics.backend import Backend
from torchdarn.numerics.covariance import Covariance, Dense, Diagonal, take
from torchdarn.observations.likelihood import Deviance, Likelihood, Peaks
from torchdarn.observations.observed import Observed
from torchdarn.observations.operators import Operator
from torchdarn.observations.wrapped import Unwrapped, circular_mean, nearest_turn


@dataclass(frozen=True)
class Errors:
    """What the observations' errors are like."""

    noise: Covariance
    variances: Tensor | None = None  # [batch, time, sensor], in place of the noise's
    matrices: Tensor | None = None  # [batch, time, sensor, sensor], likewise
    period: Tensor | None = None  # [sensor]; 0 for one that does not wrap
    likelihood: Likelihood | None = None
    by_correlation: bool = False  # how a full R is whitened: see `Observed.of`

    def all_variances(self) -> Tensor:
        """The diagonal of R, in a shape that broadcasts against [batch, time, sensor]."""
        if self.matrices is not None:
            return self.matrices.diagonal(dim1=-2, dim2=-1)
        return self.noise.diagonal()[:, None] if self.variances is None else self.variances

    @cached_property
    def need_wrapping(self) -> bool:
        return self.period is not None or self.likelihood is not None


class Schedule:
    """`values` are [batch, time, sensor]; NaN marks what is missing."""

    def __init__(self, steps: list[int], values: Tensor, operator: Operator, errors: Errors) -> None:
        self.steps, self.values, self.errors = steps, values, errors
        self.operator = operator.take(torch.arange(len(values), device=values.device))
        self._peaks = None if errors.likelihood is None else Peaks.of(errors.likelihood, values, steps)
        self.present = ~values.isnan()
        counts = self.present.sum(-1, dtype=torch.int32)  # on a CPU far quicker than `any` and `all`
        self.has_any = counts > 0
        # Read once, so that a cycle need not ask the device.
        self.everyone_observed = self.has_any.all(0).tolist()
        self.no_partial_gaps = ((counts == values.shape[-1]) == self.has_any).all(0).tolist()
        self._complete: Observed | None = None
        self._array: np.ndarray | None = None  # of the values, where kernels take them

    def rows_observed(self, index: int, rows: Tensor) -> Tensor | None:
        """The positions in `rows` of the experiments that observe something; None if all do."""
        return None if self.everyone_observed[index] else self.has_any[rows, index].nonzero()[:, 0]

    def observations_at(self, index: int, rows: Tensor, dt: float, backend: Backend) -> Observed:
        time = self.steps[index] * dt
        if self.errors.variances is not None or self.errors.matrices is not None or not self.no_partial_gaps[index]:
            values, present = self.values[rows, index], self.present[rows, index]
            noise = self.noise_at(index, rows)
            return Observed.of(self.operator.take(rows), time, values, present, noise, self.errors.by_correlation)
        if self._complete is None:
            self._complete = Observed.of(
                self.operator, time, self.values.select(1, index), None, self.errors.noise, self.errors.by_correlation
            )
            if self.values.dtype is torch.float64 and self._complete.uncorrelated and backend.allows_kernels:
                self._complete.backend, self._array = backend, self.values.numpy()
        if self._array is None:
            values = self.values.select(1, index)
        else:
            values = host.tensor_of(self._array[:, index])
            host.pin(self._complete.whitener)
        observed = self._complete.at(time, values)
        return observed if rows.shape[0] == values.shape[0] else observed.take(rows)

    def noise_at(self, index: int, rows: Tensor) -> Covariance:
        errors = self.errors
        if errors.matrices is not None:
            return Dense(take(errors.matrices[:, index], rows))
        return errors.noise.take(rows) if errors.variances is None else Diagonal.of(errors.variances[rows, index])

    def wrap(self, observed: Observed, index: int, rows: Tensor, ensemble: Tensor) -> Observed:
        """As the filter sees it: with angles on the forecast's turn, or as deviance residuals."""
        period, likelihood = self.errors.period, self.errors.likelihood
        if likelihood is not None and self._peaks is not None:
            operator = Deviance(observed.operator, likelihood, Peaks(*(part[rows, index] for part in self._peaks)))
            return replace(observed, operator=operator, values=torch.zeros_like(observed.values))
        assert period is not None
        reference = circular_mean(observed.predict(ensemble), period)
        values = nearest_turn(observed.values, reference, period)
        return replace(observed, operator=Unwrapped(observed.operator, period, reference), values=values)

    def drop_gross_errors(
        self, observed: Observed, index: int, rows: Tensor, ensemble: Tensor, threshold: float
    ) -> Observed:
        """`observed` without its gross errors: innovations over `threshold` standard deviations.

        When most innovations are large the forecast is at fault, not the sensors, so the limit grows with their median.
        """
        noise, present = self.noise_at(index, rows), self.present[rows, index]
        predicted = observed.predict(ensemble).detach()
        scores = (observed.values - predicted.mean(1)).abs() / (
            statistics.variance(predicted) + noise.diagonal()
        ).sqrt()
        typical = torch.where(present, scores, torch.nan).nanmedian(-1, keepdim=True).values / 0.6745
        typical = torch.where(observed.count[:, None] >= 3, typical.clamp(min=1), 1)
        kept = present & ~(scores > threshold * typical)
        return Observed.of(observed.operator, observed.time, observed.values, kept, noise, self.errors.by_correlation)
