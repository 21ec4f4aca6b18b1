"""What one cycle's innovation says about the covariance that it was assimilated with."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchdarn.numerics import linalg
from torchdarn.solvers.linearisation import Linearisation

LARGEST_SQUARE = 9.0  # the squared innovation of a sensor that plainly does not fit; a larger one counts as no more


def _pool(values: Tensor, squares: Tensor, signal: Tensor, taper: Tensor | None) -> tuple[Tensor, ...]:
    """Two terms and their variance, [domain, point, 3], each summed over the part of the domain that the taper ties in.

    The sum is estimated from twice as far, as so small a part has few sensors. Last comes Σ `squares` / Σ `signal`.
    """
    pair = torch.stack([squares, signal], dim=-1)
    if taper is None:
        sums, pair = values.sum(1, keepdim=True).expand_as(values), pair.sum(1, keepdim=True).expand_as(pair)
    else:
        weights = taper.clamp(min=0).sqrt_().sqrt_()
        scale = taper.sum(-1, keepdim=True) / weights.sum(-1, keepdim=True)
        sums, pair = weights @ values * torch.cat([scale, scale, scale.square()], dim=-1), weights @ pair
    return *sums.clamp(min=0).unbind(-1), pair[..., 0] / pair[..., 1]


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
    surprise: Tensor  # the mean of the squared innovations, weighted by their signal: about 1, or NaN if there are none
    # One for each point by itself.
    signal: Tensor  # the share of its variance in the innovation in its direction; 0 if no sensor reads it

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
        untapered: Tensor | None = None,
    ) -> "Evidence":
        """All but `chi_square` take S to be `noise_scale` times larger. The distances are a learned taper's. An
        `untapered` part of C is known without sampling error, so inflation and the taper learn about the rest.

        With a likelihood's `usual_square`, the innovations' size is known too roughly to tune by. So they are scaled
        to fit, and only their correlations count.
        """
        stacked, covariance = torch.cat([innovation[..., None], linear.jacobian], dim=-1), linear.covariance.detach()
        whitened = torch.linalg.solve_triangular(linear.root.detach(), stacked.detach(), upper=False)
        innovation, jacobian = whitened[..., 0], whitened[..., 1:]
        noise_scale = noise_scale if usual_square is None else usual_square
        control = linalg.apply(jacobian.mT, innovation) * noise_scale.rsqrt()[:, None]
        precision, chi_square = jacobian.mT @ jacobian, innovation.square().sum(-1)
        signal = linalg.diagonal(precision) * linalg.diagonal(covariance)
        squares = torch.minimum(control.square() * linalg.diagonal(covariance), LARGEST_SQUARE * signal)
        if usual_square is not None:
            expected, found = (
                (own * linalg.diagonal(covariance)).sum(-1) for own in (linalg.diagonal(precision), control.square())
            )
            control, chi_square = (
                control * (expected / found).nan_to_num(0, 0).sqrt()[:, None],
                chi_square / usual_square,
            )
        tapered = covariance if untapered is None else covariance - untapered.detach()
        influence = (jacobian @ tapered).mT @ jacobian
        own = (
            control * linalg.apply(tapered, control),
            linalg.diagonal(influence),
            (influence * influence.mT).sum(-1),
        )
        increment, freedom, square, surprise = _pool(torch.stack(own, dim=-1), squares, signal, taper)
        slope = torch.zeros_like(count)
        if squared_distances is not None:
            slope = (squared_distances * tapered * (control[:, :, None] * control[:, None] - precision)).sum((1, 2))
        return cls(
            chi_square=chi_square,
            expected=count.clamp(max=innovation.shape[-1]),
            width_slope=slope,
            increment=increment,
            freedom=freedom,
            information=square / 2,
            surprise=surprise,
            signal=signal,
        )
