"""Comparing a kernel with the function that it stands for, through a run."""

import warnings

import torch
from torch import Tensor

_SHORTEST_GAP = 128  # steps between two checks
_LONGEST_GAP = 4096


def agree(compiled: Tensor, plain: Tensor, digits: float = 2 / 3) -> bool:
    """In this share of their digits, beside each column's largest value.

    A state for which the kernel fails does not count, since the kernel is not believed there.
    """
    if torch.equal(compiled, plain):  # as plain arithmetic is, and this is asked in each cycle
        return True
    scales = plain.nan_to_num(0, 0, 0).abs().flatten(0, -2).amax(0)
    close = (compiled - plain).abs() <= torch.finfo(plain.dtype).eps ** digits * scales
    return bool((close.all(-1) | ~compiled.isfinite().all(-1)).all())


class Checks:
    """When the next comparison is due: the gap grows with the time for which the kernel has been in use."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._first_step: int | None = None
        self._last_step = 0  # at which the two agreed

    def is_due(self, step: int) -> bool:
        if self._first_step is None:
            return True
        gap = min(max(self._last_step - self._first_step, _SHORTEST_GAP), _LONGEST_GAP)
        return step >= self._last_step + gap

    def succeed(self, step: int) -> None:
        self._first_step = step if self._first_step is None else self._first_step
        self._last_step = step

    def fail(self, step: int, what: str = "numbers") -> str:
        """Tell the user which steps the kernel has touched. Returns the reason for not using it."""
        reason = f"at step {step} its kernel gives other {what} than it does"
        if self._first_step is None:
            touched = "No step has used the kernel, so the results are not affected"
        else:
            touched = (
                f"The kernel ran steps {self._first_step} to {step}, and last agreed at step {self._last_step}, so "
                'the results from there on may be wrong. Run again with backend="torch", which uses no kernel'
            )
        warnings.warn(f"{self._name} now runs as it is, because {reason}. {touched}", stacklevel=1)
        return reason
