"""Tapered covariances of each domain."""

from torch import Tensor

from torchdarn.numerics import constants, statistics
from torchdarn.numerics.covariance import take


def gaussian(squares: Tensor, kinds: Tensor, half_widths: Tensor) -> Tensor:
    """The taper of each half-width, on the squared distances of its kind."""
    exponents = take(squares, kinds) * ((constants.SIGMAS / half_widths).square() / -2)[:, None, None]
    return exponents.clamp_(min=constants.LOWEST_EXPONENT).exp_()


def covariance(anomalies: Tensor, taper: Tensor | None) -> Tensor:
    products = anomalies.mT @ (anomalies / (anomalies.shape[1] - 1))
    return products if taper is None else products * taper


def regressed(members: Tensor, anomalies: Tensor, taper: Tensor | None, controls: Tensor) -> Tensor:
    """The `members` of another time, moved by the controls through their covariance with the `anomalies`."""
    products = anomalies.mT @ statistics.split(members)[1] / (members.shape[1] - 1)
    return members + controls @ (products if taper is None else products * taper)
