"""Additive model noise without sampling error."""

import torch
from torch import Tensor

from torchdarn.numerics import linalg, statistics
from torchdarn.numerics.covariance import Covariance

_RIDGE = 1e-12  # of each variance, so that a singular covariance has a Cholesky factor


def _with_variances(noisy: Tensor, wanted: Tensor) -> Tensor:
    found = noisy.square().sum(1)
    return noisy * (torch.where(found > 0, wanted, 1) / torch.where(found > 0, found, 1)).sqrt()[:, None]


def with_covariance(anomalies: Tensor, wanted: Tensor) -> Tensor:
    """The anomalies X, mapped so that XᵀX is `wanted`. Each variable is mixed only with those before it."""
    variances = linalg.diagonal(wanted)
    ridge = torch.diag_embed(torch.where(variances > 0, _RIDGE * variances, 1))
    found, target = linalg.cholesky(anomalies.mT @ anomalies + ridge), linalg.cholesky(wanted + ridge)
    mapped = torch.linalg.solve_triangular(found.mT, anomalies, upper=True, left=False) @ target.mT
    # A Q that is semi-definite only to single precision has no factor; its variances are still matched.
    return torch.where(mapped.isfinite().all((1, 2), keepdim=True), mapped, _with_variances(anomalies, variances))


def add_exactly(ensemble: Tensor, draws: Tensor, noise: Covariance) -> Tensor:
    """Add `draws` from N(0, Q), and then correct the members so that the mean stays and P becomes exactly P + Q.

    That takes more members than variables. With fewer, each variable's variance is exact, and the correlations are not.
    """
    members, size = ensemble.shape[1:]
    mean, anomalies = statistics.split(ensemble.double())
    anomalies = statistics.split(anomalies)[1]  # rounding leaves a mean, which matters once the spread is as small
    noisy, variances = anomalies + statistics.split(draws.double())[1], noise.diagonal().double().expand(-1, size)
    if members > size:
        added = noise.whole(size).double()
        order = (variances > 0).int().argsort(stable=True)[:, None]  # the noiseless first, to keep their members
        wanted = anomalies.mT @ anomalies + (members - 1) * added
        wanted = wanted.take_along_dim(order, 2).take_along_dim(order.mT, 1)
        noisy = with_covariance(noisy.take_along_dim(order, 2), wanted).take_along_dim(order.argsort(), 2)
    else:
        noisy = _with_variances(noisy, anomalies.square().sum(1) + (members - 1) * variances)
    return (mean[:, None] + noisy).to(ensemble.dtype)
