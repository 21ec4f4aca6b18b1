"""The ensemble transform Kalman filter, global or local."""

from typing import Any

from torchdarn.filters.base import Filter
from torchdarn.filters.problem import Analysis, Context, Problem
from torchdarn.filters.transform import transform


class ETKF(Filter):
    """The ETKF with the symmetric square root (Bishop et al. 2001; Wang et al. 2004).

    With `localization` it is the LETKF.
    """

    def _prepare(self, context: Context) -> None:
        layout = context.layout
        localization = layout.localization(self.localization)
        self._local = localization.neighbours(layout.geometry.points, layout.sensors) if localization else None

    def _update(self, problem: Problem) -> Analysis:
        return Analysis(*transform(problem, self._context.backend, self._local))


class LETKF(ETKF):
    """The local ETKF (Hunt et al. 2007): one transform for each variable, from the sensors near it."""

    def __init__(self, *, localization: Any = "auto", **common: Any) -> None:
        super().__init__(localization=localization, **common)
