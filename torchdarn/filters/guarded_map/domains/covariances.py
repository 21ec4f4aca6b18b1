"""Tapered covariances of each domain. Anomalies are [domain, member, state], and a taper [domain, state, state]."""

from torch import Tensor

from torchdarn import kernels
from torchdarn.numerics import statistics
from torchdarn.numerics.kernel_registry import with_kernel


@with_kernel(lambda: kernels.guarded_map.covariances.tapered_covariance)
def tapered_covariance(anomalies: Tensor, taper: Tensor | None) -> Tensor:
    """C = taper ∘ X'ᵀX' / (N - 1)."""
    products = anomalies.mT @ (anomalies / (anomalies.shape[1] - 1))
    return products if taper is None else products * taper


@with_kernel(lambda: kernels.guarded_map.covariances.regress)
def regress(members: Tensor, anomalies: Tensor, taper: Tensor | None, controls: Tensor) -> Tensor:
    """Z + U (taper ∘ X'ᵀZ') / (N - 1): the `members` Z of another time, moved by the `controls` U of the present."""
    products = anomalies.mT @ statistics.split(members)[1] / (members.shape[1] - 1)
    return members + controls @ (products if taper is None else products * taper)
