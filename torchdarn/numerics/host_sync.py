"""Host synchronisations: reading a mask, to skip work that no experiment needs. On a GPU each waits for the device."""

import numpy as np
import torch
from torch import Tensor

from torchdarn.numerics import host


class HostSync:
    """Where synchronising is not `free`, the masks between `guess` and `confirm` may be taken as empty, unread.

    That is done if all were empty the last time. `confirm` checks it with one synchronisation, and asks for the work
    to be done again if the guess was wrong. So no result depends on this.
    """

    def __init__(self, free: bool = True) -> None:
        self.free = free
        self._all_were_empty = False
        self._unread: list[Tensor] | None = None

    def rows(self, mask: Tensor) -> Tensor:
        if self._unread is not None:
            self._unread.append(mask.any())
            return mask.new_zeros(0, dtype=torch.int64)
        rows = mask.nonzero()[:, 0]
        self._all_were_empty &= len(rows) == 0
        return rows

    def any(self, mask: Tensor) -> bool:
        if self.free:  # NumPy is several times as quick as torch on a small mask
            return bool(np.count_nonzero(mask.numpy() if (array := host.array_behind(mask)) is None else array))
        return len(self.rows(mask.reshape(-1))) > 0

    def guess(self) -> None:
        self._unread = [] if self._all_were_empty and not self.free else None
        self._all_were_empty = True

    def confirm(self, mask: Tensor) -> Tensor | None:
        """The rows of one last mask, from the same synchronisation; or None if the work must be done again."""
        unread, self._unread = self._unread, None
        if unread is None:
            return mask.nonzero().view(-1)
        wrong, count = torch.stack([torch.stack(unread).sum(), mask.sum()]).tolist()
        self._all_were_empty = not wrong
        return None if wrong else (~mask).int().argsort(stable=True)[:count]
