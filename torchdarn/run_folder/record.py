"""`run.json`: whether the run that a folder holds is this one, or this one before its record grew."""

import hashlib
import json
from typing import Any

import numpy as np
from torch import Tensor

from torchdarn.config.schema import MOVED_MODULES, Settings
from torchdarn.engine.run import Run
from torchdarn.engine.sources import Given
from torchdarn.numerics.covariance import Diagonal
from torchdarn.observations.record import Observations, time_axis

Record = dict[str, Any]
Extent = dict[str, Any]  # of a run's readings: their "last_step", a "digest" of all used up to it, and "dates"
DATES = "the digest of dates"
SENSOR_NAMES = "the digest of the sensors' names"
VARIABLE_NAMES = "the digest of the variables' names"
RADIUS = "the radius of the sphere"
MOVING_SENSORS = "the moving sensors"
_NOT_IN_EARLIER_RELEASES = (DATES, MOVING_SENSORS, RADIUS, SENSOR_NAMES, VARIABLE_NAMES)


def digest(*values: object) -> str:
    found = hashlib.sha256()
    for value in values:
        array = value.detach().cpu().numpy() if isinstance(value, Tensor) else np.asarray(value)
        found.update(
            str(array.shape).encode() + (repr(array.tolist()).encode() if array.dtype == object else array.tobytes())
        )
    return found.hexdigest()[:16]


def digest_of_dates(observations: Observations, count: int | None = None) -> str:
    """Of its first times, as they are shown to the user."""
    _, times, attributes = time_axis(observations)
    if times.dtype.kind == "M":  # whose unit depends on the version of pandas
        times = times.astype("datetime64[us]")
    return digest([str(time) for time in times[:count]], json.dumps(attributes, sort_keys=True, default=str))


def is_same_extent(stored: Extent | None, found: Extent | None) -> bool:
    """An earlier release stored no dates."""
    return stored is not None and found is not None and all(found.get(key) == stored[key] for key in stored)


def extent_of(run: Run, last_step: int | None = None) -> Extent | None:
    """None for a twin experiment that makes its own observations."""
    given, source, context = run.description, run.source, run.cycler.context
    if not isinstance(source, Given) or not isinstance(given.observations, Observations):
        return None
    last_step = source.last_step if last_step is None else min(last_step, source.last_step)
    schedule, clock, function = source.schedule, context.layout.clock, context.operator.function
    count, errors = int(np.searchsorted(schedule.steps, last_step, side="right")), schedule.errors
    values = schedule.values[:, :count]
    variances = errors.all_variances()[:, :count].expand_as(values).where(~values.isnan(), 0)
    arrays: list[object] = [
        schedule.steps[:count],
        given.observations.values[..., :count, :].nan_to_num(np.pi),
        variances,
    ]
    arrays += [] if errors.matrices is None else [errors.matrices[:, :count]]
    arrays += (
        []
        if errors.matrices is not None or isinstance(errors.noise, Diagonal)
        else [errors.noise.whole(values.shape[-1])]
    )
    arrays += [] if clock.track is None else [clock.track.points[:count]]
    arrays += [] if clock.model_times is None else [clock.model_times[: last_step + 1]]
    arrays += (
        [] if source.truth is None else [source.truth[:, : last_step + 1 if source.truth_at_every_step else count]]
    )
    if given.inputs is not None:
        arrays.append(given.inputs[: last_step + (function is not None and "inputs" in function.extras)])
    return {"last_step": last_step, "digest": digest(*arrays), "dates": digest_of_dates(given.observations, count)}


def changed_keys(stored: Settings, wanted: Settings) -> dict[str, str]:
    """With how each has changed, in words."""
    texts = [json.dumps(identity) for identity in (stored, wanted)]
    for old, new in MOVED_MODULES.items():
        texts = [text.replace(old, new) for text in texts]
    stored, wanted = map(json.loads, texts)
    wanted = {key: value for key, value in wanted.items() if key in stored or key not in _NOT_IN_EARLIER_RELEASES}
    return {  # any other key that an earlier release did not have must be left unset
        key: f"{key}={stored.get(key)}, and this one has {wanted.get(key)}"
        for key in [*stored, *wanted]
        if stored.get(key) != wanted.get(key) and (key in wanted or not key.startswith("the content"))
    }
