"""The observations of one time, for a batch of experiments.

Filters work in whitened units, R^-½(y - H(x)), in which a missing observation is exactly zero. So none of them needs
a case for gaps or for the form of R.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchdarn import kernels
from torchdarn.numerics import polar
from torchdarn.numerics.backend import Backend
from torchdarn.numerics.covariance import Covariance, Dense, against, odd_units, times_matrix
from torchdarn.numerics.kernel_registry import with_kernel
from torchdarn.observations.likelihood import Deviance
from torchdarn.observations.operators import Operator

_UNLIKE = 1e3  # the ratio of two variances from which their sensors count as being in different units


def _root_units(variances: Tensor, by_correlation: bool) -> Tensor:
    """The units [batch, sensor] in which the root of R is taken. The variance of a missing reading is given as 0."""
    units = odd_units(variances, 0 if by_correlation else _UNLIKE)
    largest = (variances.detach() / units.square()).amax(-1, keepdim=True)
    # A power of two changes no digit.
    return units * torch.exp2((torch.where(largest > 0, largest, 1).log2() / 2).round())


def _end_to_end(parts: Sequence[Tensor]) -> Tensor:
    first = parts[0]
    if all(part is first for part in parts):
        return first.expand(len(parts), *first.shape).flatten(0, 1)
    return torch.cat(list(parts))


@with_kernel(lambda: kernels.ensemble.arithmetic.whiten_misfits)
def whiten_misfits(values: Tensor, whitener: Tensor, predicted: Tensor) -> Tensor:
    """R^-½(y - H(x)) for a diagonal R and no gaps: y and R^-½ are [batch, sensor], and H(x) [batch, ..., sensor]."""
    if values.shape[0] > 1:  # else they broadcast as they are
        values, whitener = against(values, predicted), against(whitener, predicted)
    misfits = values - predicted
    in_place = not torch.is_grad_enabled() and misfits.dtype is whitener.dtype
    return misfits.mul_(whitener) if in_place else misfits * whitener


@dataclass(slots=True)
class Observed:
    operator: Operator
    time: float
    values: Tensor  # [batch, sensor]; 0 where missing
    present: Tensor | None  # [batch, sensor]; None if nothing is missing
    whitener: Tensor  # R^-½: its diagonal [batch, sensor], or W [batch, sensor, sensor] with W Wᵀ = R⁻¹
    count: Tensor  # [batch]: p, the number present
    noise_trace: Tensor  # [batch]: trace R
    noise_log_determinant: Tensor  # [batch]
    backend: Backend | None = None  # if it may work out the misfits of what comes from NumPy or a kernel

    @classmethod
    def of(
        cls,
        operator: Operator,
        time: float,
        values: Tensor,
        present: Tensor | None,
        noise: Covariance,
        by_correlation: bool = False,
    ) -> "Observed":
        """A full R is whitened by its symmetric root, which changes with the sensors' units.

        With `by_correlation`, or if the units are plainly unlike, it is the root of R's correlations, which does not.
        """
        mask = torch.ones_like(values) if present is None else present.to(values.dtype)
        variances = noise.diagonal()
        if isinstance(noise, Dense):
            # The unit block that stands for what is missing must be in the same units as the rest, or its rounding
            # would swamp a small R.
            pairs = mask[:, :, None] * mask[:, None, :]
            units = _root_units(variances * mask, by_correlation)[:, None]
            root = polar.definite_root(noise.matrix * pairs / units / units.mT + torch.diag_embed(1 - mask))
            whitener = torch.linalg.inv(root) * pairs / units.mT
            log_determinant = 2 * (root.logdet() + (units.log() * mask[:, None]).sum((1, 2)))
        else:
            whitener, log_determinant = mask / variances.sqrt(), (mask * variances.log()).sum(-1)
        values = values if present is None else torch.where(present, values, 0)
        return cls(operator, time, values, present, whitener, mask.sum(-1), (mask * variances).sum(-1), log_determinant)

    @staticmethod
    def join(parts: Sequence["Observed"]) -> "Observed":
        """Several times as one batch, for `misfit_of` alone: the operator and the time are those of the first."""
        if len(parts) == 1:
            return parts[0]
        present = None
        if any(part.present is not None for part in parts):
            present = torch.cat(
                [torch.ones_like(one.values, dtype=torch.bool) if one.present is None else one.present for one in parts]
            )
        noise = zip(
            *((one.whitener, one.count, one.noise_trace, one.noise_log_determinant) for one in parts), strict=True
        )
        values = torch.cat([part.values for part in parts])
        whitener, count, trace, log_determinant = map(_end_to_end, noise)
        first = parts[0]
        return Observed(
            first.operator, first.time, values, present, whitener, count, trace, log_determinant, first.backend
        )

    @property
    def uncorrelated(self) -> bool:
        return self.whitener.ndim == 2

    @property
    def usual_square(self) -> Tensor | None:
        """[batch]: the mean square of the truth's whitened misfits, if a likelihood makes it other than 1."""
        if not isinstance(self.operator, Deviance):
            return None
        return self.mask_missing(self.operator.usual_squares()).sum(-1).to(self.count) / self.count

    def mask_missing(self, vectors: Tensor) -> Tensor:
        return vectors if self.present is None else torch.where(against(self.present, vectors), vectors, 0)

    def whiten(self, vectors: Tensor) -> Tensor:
        """R^-½ v for `vectors` [batch, ..., sensor]."""
        vectors = self.mask_missing(vectors)
        if self.uncorrelated:
            return vectors * against(self.whitener, vectors)
        return times_matrix(vectors, self.whitener)

    def whiten_transposed(self, vectors: Tensor) -> Tensor:
        """The transpose of `whiten`, which is another map if the root of R is not symmetric."""
        return self.whiten(vectors) if self.uncorrelated else times_matrix(self.mask_missing(vectors), self.whitener.mT)

    def predict(self, states: Tensor) -> Tensor:
        return self.operator(states, self.time)

    def misfit(self, states: Tensor) -> Tensor:
        """R^-½(y - H(x)) for `states` [batch, ..., state]."""
        return self.misfit_of(self.operator(states, self.time))

    def misfit_of(self, predicted: Tensor) -> Tensor:
        values, whitener = self.values, self.whitener
        if self.present is not None or whitener.ndim != 2:
            return self.whiten(against(values, predicted) - predicted)
        if self.backend is None or torch.compiler.is_compiling():
            return whiten_misfits(values, whitener, predicted)
        return self.backend.run(whiten_misfits, values, whitener, predicted)

    def residual_norm(self, states: Tensor) -> Tensor:
        return torch.linalg.vector_norm(self.misfit(states), dim=-1)

    def at(self, time: float, values: Tensor) -> "Observed":
        return Observed(
            self.operator,
            time,
            values,
            self.present,
            self.whitener,
            self.count,
            self.noise_trace,
            self.noise_log_determinant,
            self.backend,
        )

    def temper(self, shares: Tensor) -> "Observed":
        """With each whitened observation's likelihood raised to its share [batch, sensor]."""
        roots = shares.sqrt()
        return replace(self, whitener=self.whitener * (roots if self.uncorrelated else roots[:, None]))

    def for_compiling(self) -> "Observed":
        """With the time as a tensor: a Python number would be a new constant, and a new graph, at each cycle."""
        return self.at(self.values.new_tensor(self.time), self.values)  # type: ignore[arg-type]

    def take(self, rows: Tensor) -> "Observed":
        return Observed(
            self.operator.take(rows),
            self.time,
            self.values[rows],
            None if self.present is None else self.present[rows],
            self.whitener[rows],
            self.count[rows],
            self.noise_trace[rows],
            self.noise_log_determinant[rows],
        )
