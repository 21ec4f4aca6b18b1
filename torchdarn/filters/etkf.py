"""The ensemble transform Kalman filter, global or local."""

from typing import Any, Literal

from torchdarn.numerics.inputs import PerExperiment
from torchdarn.updates.adaptive import AdaptiveFilter
from torchdarn.updates.problem import Analysis, Context, Problem
from torchdarn.updates.transform import transform


class ETKF(AdaptiveFilter):
    """The ETKF with the symmetric square root (Bishop et al. 2001; Wang et al. 2004).

    With `localization` it is the LETKF.
    """

    _name = "etkf"
    _title = "ETKF"

    def _prepare(self, context: Context) -> None:
        layout = context.layout
        self._prepare_neighbours(context, lambda: (layout.geometry.points, layout.sensors))

    def update(self, problem: Problem) -> Analysis:
        local = self._neighbours(problem, of_sensors=False)
        return Analysis(*transform(problem.ensemble, problem.misfits, self._context.backend, local))


class LETKF(ETKF):
    """The local ETKF (Hunt et al. 2007): one transform for each variable, from the sensors near it."""

    _name = "letkf"
    _title = "LETKF"

    def __init__(
        self, *, localization: PerExperiment | Literal["auto", "adaptive"] | None = "auto", **common: Any
    ) -> None:
        super().__init__(localization=localization, **common)
