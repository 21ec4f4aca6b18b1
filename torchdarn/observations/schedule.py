"""A stretch of observation times, laid out for a batch of experiments."""

import torch
from torch import Tensor

from torchdarn.numerics import statistics
from torchdarn.numerics.covariance import Covariance, Diagonal
from torchdarn.observations.observed import Observed
from torchdarn.observations.operators import Operator


class Schedule:
    """`values` and the optional `variances` are [batch, time, sensor]; NaN marks what is missing."""

    def __init__(
        self, steps: list[int], values: Tensor, operator: Operator, noise: Covariance, variances: Tensor | None = None
    ) -> None:
        self.steps, self.values, self.operator, self.noise, self.variances = steps, values, operator, noise, variances
        self.present = ~values.isnan()
        self.has_any = self.present.any(-1)
        # Read once, so that a cycle need not ask the device.
        self.everyone_observed = self.has_any.all(0).tolist()
        self.no_partial_gaps = (self.present.all(-1) == self.has_any).all(0).tolist()
        self._complete: Observed | None = None

    def rows_observed(self, index: int, rows: Tensor) -> Tensor | None:
        """The positions in `rows` of the experiments that observe something; None if all do."""
        return None if self.everyone_observed[index] else self.has_any[rows, index].nonzero()[:, 0]

    def observed(self, index: int, rows: Tensor, dt: float) -> Observed:
        time = self.steps[index] * dt
        if self.variances is not None or not self.no_partial_gaps[index]:
            values, present = self.values[rows, index], self.present[rows, index]
            return Observed.of(self.operator, time, values, present, self._noise(index, rows))
        values = self.values.select(1, index)
        if self._complete is None:
            self._complete = Observed.of(self.operator, time, values, None, self.noise)
        observed = self._complete.at(time, values)
        return observed if rows.shape[0] == values.shape[0] else observed.take(rows)

    def _noise(self, index: int, rows: Tensor) -> Covariance:
        return self.noise.take(rows) if self.variances is None else Diagonal.of(self.variances[rows, index])

    def screened(self, observed: Observed, index: int, rows: Tensor, ensemble: Tensor, threshold: float) -> Observed:
        """`observed` without its gross errors: innovations over `threshold` standard deviations.

        When most innovations are large the forecast is at fault, not the sensors, so the limit grows with their median.
        """
        noise, present = self._noise(index, rows), self.present[rows, index]
        predicted = observed.predict(ensemble).detach()
        scores = (observed.values - predicted.mean(1)).abs() / (
            statistics.variance(predicted) + noise.diagonal()
        ).sqrt()
        typical = torch.where(present, scores, torch.nan).nanmedian(-1, keepdim=True).values / 0.6745
        typical = torch.where(observed.count[:, None] >= 3, typical.clamp(min=1), 1)
        return Observed.of(
            self.operator, observed.time, observed.values, present & ~(scores > threshold * typical), noise
        )
