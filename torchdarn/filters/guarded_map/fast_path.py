"""When the kernel of a whole analysis is tried first. Both ways give the same bits, so no checkpoint holds this."""

from typing import TYPE_CHECKING

from torch import Tensor

from torchdarn.analysis.problem import Problem
from torchdarn.analysis.window import WindowStart
from torchdarn.filters.guarded_map.local_prior import fits_kernels
from torchdarn.observations.pattern import Pattern

if TYPE_CHECKING:
    from torchdarn.filters.guarded_map.setup import Setup
    from torchdarn.kernels.guarded_map.fast_path import Workspace

_LONGEST_PAUSE = 8  # cycles


class FastPath:
    """A try is wasted if the cycle needs more than the kernel does, so each such try doubles the next pause."""

    def __init__(self, possible: bool) -> None:
        self.possible = possible
        self.workspace: Workspace | None = None  # the kernel makes it, for the present rows and pattern
        self._rows: Tensor | None = None
        self._pattern: Pattern | None = None
        self._pause = self._left = 0

    def __reduce__(self) -> tuple[type, tuple[bool]]:
        """A copy starts afresh: its tensors would no longer share their arrays."""
        return FastPath, (self.possible,)

    def is_worth_trying(self, setup: "Setup", problem: Problem) -> bool:
        self._left -= 1
        if not self.possible or self._left >= 0 or problem.traced is not None or problem.observed.operator.is_skewed:
            return False
        pattern = setup.sparsity.pattern_of(problem)
        if problem.rows is not self._rows or pattern is not self._pattern:  # with gaps they may change in every cycle
            self._rows, self._pattern, self.workspace = problem.rows, pattern, None
            return False
        if self.workspace is None:
            # Without a centre the nonlinearity may cost a run of the model, which a failed try would repeat.
            runs_model = setup.window.reruns and WindowStart.read(problem.memory).centre is None
            self.possible = fits_kernels(pattern, problem.mean.shape[1]) and not runs_model
        return self.possible

    def record(self, served: bool) -> None:
        self._left, self._pause = (0, 0) if served else (self._pause, min(2 * self._pause + 1, _LONGEST_PAUSE))
