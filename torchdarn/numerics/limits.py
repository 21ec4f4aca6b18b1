"""Hard limits on the state, and the space in which a filter updates the variables that have them."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

_NEAREST = 1e-6  # to a limit, as a share of the members' mean distance: a member on it has no logarithm


@dataclass(frozen=True)
class Limits:
    """A `transformed` variable is held as log(x - lower), -log(upper - x), or their sum, the logit."""

    lower: Tensor  # [state]
    upper: Tensor
    transformed: Tensor | None = None

    def clamp(self, states: Tensor) -> Tensor:
        return states.clamp(self.lower, self.upper)

    @property
    def inner_bounds(self) -> tuple[Tensor, Tensor]:
        if self.transformed is None:
            return self.lower, self.upper
        return self.lower.masked_fill(self.transformed, -torch.inf), self.upper.masked_fill(self.transformed, torch.inf)

    def _sides(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        assert self.transformed is not None
        below, above = self.lower.isfinite() & self.transformed, self.upper.isfinite() & self.transformed
        return below, above, torch.where(below, self.lower, 0), torch.where(above, self.upper, 0)

    def inward(self, ensemble: Tensor) -> Tensor:
        """Of members, [batch, member, state]."""
        if self.transformed is None:
            return ensemble
        (below, above, lower, upper), logs = self._sides(), []
        for used, gaps in ((below, ensemble - lower), (above, upper - ensemble)):
            gaps = torch.where(used, gaps, 1)
            floor = _NEAREST * gaps.detach().nan_to_num(0, 0, 0).clamp(min=0).mean(1, keepdim=True)
            floor = floor.where(floor > 0, torch.finfo(gaps.dtype).tiny ** 0.25)
            logs.append(gaps.clamp(min=floor).log())
        return torch.where(self.transformed, logs[0] - logs[1], ensemble)

    def outward(self, states: Tensor) -> Tensor:
        if self.transformed is None:
            return states
        below, above, lower, upper = self._sides()
        sign = below.to(states.dtype) - above.to(states.dtype)
        one_sided = lower + upper + sign * (sign * states).exp()
        inside = torch.where(below & above, torch.lerp(lower, upper, states.sigmoid()), one_sided)
        return torch.where(self.transformed, inside, states)

    def outward_moments(self, mean: Tensor, spread: Tensor) -> tuple[Tensor, Tensor]:
        """Of a variable that is normal in the filter's space, by Gauss-Hermite quadrature."""
        if self.transformed is None:
            return self.clamp(mean), spread
        nodes, weights = (mean.new_tensor(part)[:, None] for part in np.polynomial.hermite_e.hermegauss(15))
        values, weights = self.outward(mean[..., None, :] + nodes * spread[..., None, :]), weights / weights.sum()
        centre = (weights * values).sum(-2)
        return self.clamp(centre), (weights * (values - centre[..., None, :]).square()).sum(-2).sqrt()
