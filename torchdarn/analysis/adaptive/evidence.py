"""What one cycle's innovation says about the covariance that it was assimilated with."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchdarn.numerics import linalg
from torchdarn.solvers.linearisation import Linearisation


def _pool(values: Tensor, taper: Tensor | None) -> Tensor:
    """Two terms and their variance, [domain, point, 3], each summed over the part of the domain that the taper ties in.

    The sum is estimated from twice as far, as so small a part has few sensors.
    """
    if taper is None:
        return values.sum(1, keepdim=True).expand_as(values)
    weights = taper.clamp(min=0).sqrt_().sqrt_()
    scale = taper.sum(-1, keepdim=True) / weights.sum(-1, keepdim=True)
    return weights @ values * torch.cat([scale, scale, scale.square()], dim=-1)


class Evidence(NamedTuple):
    """Of a whitened innovation d, whose covariance should be S = J C Jᵀ + I, with C = taper ∘ P."""

    # One number a domain.
    chi_square: Tensor  # dᵀS⁻¹d
    expected: Tensor  # its expectation
    width_slope: Tensor  # in proportion to that of the log-likelihood, towards a wider taper
    # One for each point, summed over its surroundings with the taper's weights.
    increment: Tensor  # ‖xᵃ - xᵇ‖²_C
    freedom: Tensor  # its expectation, trace(K J): the degrees of freedom for signal
    information: Tensor  # Fisher's, on the log of a factor on C
    # One for each point by itself.
    surprise: Tensor  # the squared innovation in its direction: χ² with 1 degree of freedom, or NaN if it is not sensed

    @classmethod
    def of(
        cls,
        innovation: Tensor,
        count: Tensor,
        linear: Linearisation,
        noise_scale: Tensor,
        taper: Tensor | None = None,
        squared_distances: Tensor | None = None,
        usual_square: Tensor | None = None,
    ) -> "Evidence":
        """All but `chi_square` take S to be `noise_scale` times larger. The distances are a learned taper's.

        With a likelihood's `usual_square`, the innovations' size is known too roughly to tune by. So they are scaled
        to fit, and only their correlations count.
        """
        stacked, covariance = torch.cat([innovation[..., None], linear.jacobian], dim=-1), linear.covariance.detach()
        whitened = torch.linalg.solve_triangular(linear.root.detach(), stacked.detach(), upper=False)
        innovation, jacobian = whitened[..., 0], whitened[..., 1:]
        noise_scale = noise_scale if usual_square is None else usual_square
        control = linalg.apply(jacobian.mT, innovation) * noise_scale.rsqrt()[:, None]
        precision, chi_square = jacobian.mT @ jacobian, innovation.square().sum(-1)
        surprise = control.square() / linalg.diagonal(precision)
        if usual_square is not None:
            expected, found = (
                (own * linalg.diagonal(covariance)).sum(-1) for own in (linalg.diagonal(precision), control.square())
            )
            control, chi_square = (
                control * (expected / found).nan_to_num(0, 0).sqrt()[:, None],
                chi_square / usual_square,
            )
        influence = (jacobian @ covariance).mT @ jacobian
        own = (
            control * linalg.apply(covariance, control),
            linalg.diagonal(influence),
            (influence * influence.mT).sum(-1),
        )
        increment, freedom, square = _pool(torch.stack(own, dim=-1), taper).clamp(min=0).unbind(-1)
        slope = torch.zeros_like(count)
        if squared_distances is not None:
            slope = (squared_distances * covariance * (control[:, :, None] * control[:, None] - precision)).sum((1, 2))
        return cls(
            chi_square=chi_square,
            expected=count.clamp(max=innovation.shape[-1]),
            width_slope=slope,
            increment=increment,
            freedom=freedom,
            information=square / 2,
            surprise=surprise,
        )
