"""The serial ensemble adjustment Kalman filter."""

from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from torchdarn.analysis.localization.layout import localizes
from torchdarn.analysis.problem import Context, Problem
from torchdarn.filters.contract import Sizes, Traits
from torchdarn.filters.kalman.adaptive import AdaptiveFilter
from torchdarn.numerics.inputs import PerExperiment


class EAKF(AdaptiveFilter):
    """One observation at a time (Anderson 2003).

    Each makes a scalar square-root update, which is regressed, with the taper, on the state and on the observations
    still to come. In whitened units, with a prior variance σ², the observed mean moves by σ²/(1 + σ²) of the
    innovation, and the observed anomalies shrink by 1/√(1 + σ²).
    """

    _traits = Traits(name="eakf", title="EAKF", localizes=True, adapts=True)

    def __init__(
        self, *, localization: PerExperiment | Literal["auto", "adaptive"] | None = "auto", **common: Any
    ) -> None:
        super().__init__(localization=localization, **common)

    def _prepare(self, context: Context) -> None:
        layout = context.layout
        self._prepare_neighbours(context, lambda: (layout.sensors, np.vstack([layout.geometry.points, layout.sensors])))

    def _values_at_once(self, sizes: Sizes) -> int:
        near_one_sensor = min(sizes.size, sizes.members) if localizes(self.localization) else sizes.size
        return sizes.members * near_one_sensor

    def update(self, problem: Problem) -> Tensor:
        _, members, size = problem.ensemble.shape
        joint = torch.cat([problem.ensemble, problem.misfits], dim=-1).mT.contiguous()
        local = self._neighbours(problem, of_sensors=True)
        for sensor in range(problem.misfits.shape[-1]):
            innovation = joint[:, size + sensor, None].mean(-1, keepdim=True)
            predicted = innovation - joint[:, size + sensor, None]
            total = 1 + predicted.square().sum(-1, keepdim=True) / (members - 1)
            change = (innovation / total - predicted / (total + total.sqrt())) / (members - 1)
            if local is None:
                joint = joint + (joint @ predicted.mT) * change
            else:
                near, taper = local[0][sensor], local[1][:, sensor, :, None]
                joint.index_add_(1, near, (joint[:, near] @ predicted.mT) * taper * change)
        return joint[:, :size].mT.contiguous()
