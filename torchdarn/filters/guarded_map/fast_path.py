"""When `guarded_map` tries `kernels.calm` first. Both ways give the same bits, so this is no part of a checkpoint."""

from collections.abc import Callable
from typing import Any

from torchdarn.analysis.problem import Analysis, Joined, Problem
from torchdarn.filters.guarded_map.jacobian.slopes import WrongPattern
from torchdarn.observations.pattern import Pattern

_LONGEST_PAUSE = 8  # cycles


class ShortCut:
    """A try that fails is wasted, so each doubles the pause before the next."""

    def __init__(self) -> None:
        self._calm: Any = None
        self._made_for: tuple[Any, Any] = (None, None)
        self._pause = self._left = 0

    def __reduce__(self) -> tuple[type, tuple]:
        """A copy starts afresh: its tensors would no longer share their arrays."""
        return ShortCut, ()

    def tried(self, problem: Problem, pattern: Pattern, make: Callable[[Problem], Any]) -> Analysis | None:
        self._left -= 1
        if self._left >= 0 or problem.traced is not None or problem.observed.operator.is_skewed:
            return None
        if problem.rows is not self._made_for[0] or pattern is not self._made_for[1]:
            self._made_for, self._calm = (problem.rows, pattern), None  # with gaps they may change in every cycle
            return None
        self._calm = self._calm or make(problem)
        try:
            found = self._calm and self._calm(problem)
        except WrongPattern:
            found = None
        self._left, self._pause = (0, 0) if found else (self._pause, min(2 * self._pause + 1, _LONGEST_PAUSE))
        return found and Joined(*found[0]).analysis(*found[1:])
