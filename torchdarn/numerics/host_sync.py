"""The host's looks at a batch, to skip work that no experiment needs. On a GPU each one waits for the device."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from torchdarn.numerics import host

Result = TypeVar("Result")


class HostSync:
    """Where looks are not `free`, work that last got no for all its answers is given no again, without a look.

    One look at the end checks that, and the work is done again if it was wrong. So no result depends on this.
    """

    def __init__(self, free: bool = True) -> None:
        self.free = free
        self._calm = False
        self._unanswered: list[Tensor] | None = None

    def rows(self, mask: Tensor) -> Tensor:
        if self._unanswered is not None:
            self._unanswered.append(mask.any())
            return mask.new_zeros(0, dtype=torch.int64)
        rows = mask.nonzero()[:, 0]
        self._calm &= len(rows) == 0
        return rows

    def any(self, mask: Tensor) -> bool:
        if self.free:  # NumPy is several times as quick as torch on a small mask
            return bool(np.count_nonzero(mask.numpy() if (array := host.array_behind(mask)) is None else array))
        return len(self.rows(mask.reshape(-1))) > 0

    def through(self, work: Callable[[], tuple[Result, Tensor]]) -> tuple[Result, Tensor]:
        """`work` asks its questions, and gives a result and a mask. That same last look finds the mask's rows."""
        if self._calm and not self.free:
            asked: list[Tensor] = []
            self._unanswered = asked
            try:
                result, mask = work()
            finally:
                self._unanswered = None
            wrong, count = torch.stack([torch.stack(asked).sum(), mask.sum()]).tolist()
            if not wrong:
                return result, (~mask).int().argsort(stable=True)[:count]
        self._calm = True
        result, mask = work()
        return result, mask.nonzero().view(-1)
