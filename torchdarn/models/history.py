"""The means and spreads of a forecast's steps."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchdarn.numerics import host


class History:
    """As they were made: a pair for each of the `steps`, or one pair for the `whole`. Most runs never stack them.

    A step's spread is None if it is finite and nobody wants it, and then reads as 0. `before_noise` has the members
    as they were before the last step's model noise.
    """

    __slots__ = ("_steps", "_whole", "before_noise")

    def __init__(
        self,
        steps: Sequence[tuple[Tensor, Tensor | None]] = (),
        whole: tuple[Tensor, Tensor] | None = None,
        before_noise: Tensor | None = None,
    ) -> None:
        self._steps, self._whole, self.before_noise = steps, whole, before_noise

    def stack(self) -> tuple[Tensor, Tensor]:
        """[batch, step, state] and [batch, step]."""
        if self._whole is None:
            spreads = [mean.new_zeros(len(mean)) if spread is None else spread for mean, spread in self._steps]
            self._whole = torch.stack([mean for mean, _ in self._steps], 1), torch.stack(spreads, 1)
        return self._whole

    def last_mean(self) -> Tensor:
        if self._steps:
            return self._steps[-1][0]
        means = self.stack()[0]
        return means.select(1, -1) if (array := host.array_behind(means)) is None else host.tensor_of(array[:, -1])

    def is_finite(self) -> bool:
        """With one host synchronisation at most."""
        if not self._steps:
            return host.sum_is_finite(self.stack()[1])
        spreads = [spread for _, spread in self._steps if spread is not None]
        return not spreads or host.sum_is_finite(spreads[0] if len(spreads) == 1 else torch.stack(spreads))
