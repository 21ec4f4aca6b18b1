"""The iterates of a few experiments, kept for an observer."""

from dataclasses import dataclass

import torch
from torch import Tensor

_MOST_VALUES = 2**22  # for each experiment; past it, only every `stride`-th iterate is kept


@dataclass
class IterationTrace:
    rows: Tensor  # positions in the batch that is being analysed
    stride: int
    states: Tensor  # [row, entry, state]
    norms: Tensor  # [row, entry]; NaN after the last iterate
    gammas: Tensor | None = None

    @classmethod
    def empty(cls, rows: Tensor, max_iterations: int, like: Tensor) -> "IterationTrace":
        stride = 1 + max_iterations * like.shape[-1] // _MOST_VALUES
        shape = (len(rows), max_iterations // stride + 1)
        return cls(rows, stride, like.new_empty(*shape, like.shape[-1]), like.new_full(shape, torch.nan))

    def record(self, iteration: int, states: Tensor, norms: Tensor, counts: Tensor) -> None:
        """Keep this iterate of the whole batch, for the rows whose `counts` show that they got so far."""
        entry, skipped = divmod(iteration, self.stride)
        if not skipped and entry < self.norms.shape[1]:
            self.states[:, entry] = states[self.rows].detach()
            self.norms[:, entry] = torch.where(counts == iteration, norms.detach(), torch.nan)[self.rows]
