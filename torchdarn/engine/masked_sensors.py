"""A sensor whose operator reads a masked cell would end the run as diverged, so it is refused before."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchdarn.analysis.localization.layout import Layout
from torchdarn.engine.description import Description
from torchdarn.errors import InputError
from torchdarn.numerics.field_functions import as_written, on_fields
from torchdarn.numerics.fields import Field, Fields
from torchdarn.numerics.per_member import PerMember
from torchdarn.observations.operators import CustomOperator
from torchdarn.observations.record import Observations, sensor_names


def _without_masks(fields: Fields, states: Tensor) -> tuple[Fields, Tensor]:
    """The fields and their states, with a copy of an unmasked cell in each masked one."""
    whole: list[Field] = []
    places = []
    for field in fields.fields:
        grid = field.grid.copy(data=np.ones(field.grid.shape, dtype=bool))
        whole.append(Field(grid, whole[-1].places.stop if whole else 0))
        places.append(field.state_places().ravel().clip(field.first, None))
    places.append(np.arange(fields.size, states.shape[-1]))  # the parameters
    chosen = np.concatenate(places).clip(None, states.shape[-1] - 1)
    return replace(fields, fields=whole), states[..., torch.from_numpy(chosen).to(states.device)]


@torch.no_grad()
def refuse_sensors_on_masked_cells(given: Description, layout: Layout) -> None:
    """Refuse a sensor that has a reading, and gives NaN at that time only because of the mask."""
    fields = given.fields
    observations = given.observations
    if fields is None or not isinstance(observations, Observations) or not isinstance(given.ensemble, Tensor):
        return
    written = as_written(observations.operator)
    if written is observations.operator or all(field.grid.all() for field in fields.fields):
        return
    time = observations.steps[0] * layout.clock.dt
    readings = observations.values if not layout.sensors_move else observations.values[..., :1, :]
    is_read = ~readings.isnan().flatten(0, -2).all(0).cpu()
    suspects = is_read & layout.operator(layout.sample[None, :2], time).isnan().flatten(0, -2).all(0).cpu()
    if not suspects.any():
        return
    whole, states = _without_masks(fields, given.ensemble[:1, :3])
    function = PerMember(written) if isinstance(observations.operator, PerMember) else written
    unmasked = on_fields(function, whole, False, states)
    operator = CustomOperator(unmasked, given.name("operator"), states, len(given.parameters), layout.clock)
    suspects &= operator(states, time).isfinite().flatten(0, -2).all(0).cpu()
    for sensor in suspects.nonzero().flatten().tolist()[:1]:
        names = sensor_names(observations)
        raise InputError(
            f"{given.name('operator')} gives NaN for sensor {sensor if names is None else repr(names[sensor])}, "
            "because it reads a masked cell. Read only unmasked cells, as td.Interpolation and numpy.nanmean do"
        )
