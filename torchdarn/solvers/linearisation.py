"""The factors of a linearised update, in whitened units."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchdarn.numerics import linalg
from torchdarn.solvers.jacobians import is_tall


class Linearisation(NamedTuple):
    """Many sensors of a small state are reduced to as many as there are variables: J = basis · jacobian."""

    jacobian: Tensor  # J, [batch, sensor, state]
    cross: Tensor  # J C
    root: Tensor  # the Cholesky factor of J C Jᵀ + I
    basis: Tensor | None
    covariance: Tensor  # C, [batch, state, state]

    @classmethod
    def of(cls, jacobian: Tensor, covariance: Tensor) -> "Linearisation":
        basis = None
        if is_tall(*jacobian.shape[1:]):
            basis, jacobian = torch.linalg.qr(jacobian)
        cross = jacobian @ covariance
        projected = cross @ jacobian.mT
        return cls(jacobian, cross, linalg.cholesky(projected + linalg.identity_like(projected)), basis, covariance)

    def reduce(self, misfit: Tensor) -> Tensor:
        return misfit if self.basis is None else linalg.apply(self.basis.mT, misfit)
