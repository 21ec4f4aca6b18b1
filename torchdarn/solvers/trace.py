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
        return cls(rows, stride, like.new_zeros(*shape, like.shape[-1]), like.new_full(shape, torch.nan))

    def record(self, first: int, states: Tensor, norms: Tensor, counts: Tensor) -> None:
        """Keep the iterates first, first + 1, ..., given as [row, iterate, ...], as far as `counts` says a row got."""
        skipped, entry = -first % self.stride, -(-first // self.stride)
        kept = slice(skipped, max(self.norms.shape[1] - entry, 0) * self.stride, self.stride)
        iterations = torch.arange(first, first + norms.shape[1], device=norms.device)
        norms = torch.where(iterations <= counts[:, None], norms.detach(), torch.nan)[:, kept]
        self.states[:, entry : entry + norms.shape[1]] = states[:, kept].detach()
        self.norms[:, entry : entry + norms.shape[1]] = norms
