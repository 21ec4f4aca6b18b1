"""A `Result`, or its folder, in place of the first ensemble."""

import os
import sys
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchdarn.analysis.adaptive.noise_scale import BY_SENSOR
from torchdarn.engine.build import trial_operator
from torchdarn.engine.description import Description
from torchdarn.engine.ending import Ending, KnownSensors
from torchdarn.errors import InputError
from torchdarn.files.limits import LAST_STEP
from torchdarn.filters.contract import Filter
from torchdarn.models.binding import step_length
from torchdarn.numerics import labels
from torchdarn.numerics.labels import ABSENT
from torchdarn.observations import by_sensor
from torchdarn.observations.interpolation import Interpolation
from torchdarn.observations.moments import Moments
from torchdarn.observations.record import (
    Observations,
    attach_climatology,
    climatology_of,
    moments_of,
    sensor_names,
    timing_of,
    unlabelled_arguments,
    with_steps,
)
from torchdarn.observations.timing import Timing, are_whole, origin_of_months
from torchdarn.store import checkpoints

_SAME_RESPONSE = 1e-4  # the relative difference up to which an operator gives what it gave before
_AFRESH = "To change it, start afresh from result.ensemble, with the Result's last time as start"


def read_ending(folder: str | os.PathLike[str]) -> Ending:
    path = Path(folder).expanduser() / "result.safetensors"
    if not path.exists():
        raise InputError(
            f"ensemble is the path {folder}, which is no finished logdir of assimilate. Read members from a file with "
            "NumPy or xarray. A run of the command line goes on when its command is given the longer file"
        )
    tensors, facts = checkpoints.load(path)
    if "first_ensemble" not in tensors:
        raise InputError(f"{folder} is of an earlier release; repeat the call that made it, and go on from the Result")
    ending = Ending.from_stored(tensors, facts)
    if ending.dt is None:
        print(
            f"{folder} is of an earlier release, so its sensors, inputs and step_length cannot be checked",
            file=sys.stderr,
        )
    return ending


def check_same_filter(earlier: Ending, filter: Filter) -> None:
    if type(filter).__name__ != earlier.filter:
        raise InputError(
            f"the Result is of {earlier.filter}, and what that has learned does not serve {type(filter).__name__}; "
            "to start afresh from its members, pass result.ensemble"
        )


def _refuse_late(first: object, last: object, what: str) -> InputError:
    return InputError(
        f"the new observations start at {what} {first}, and the Result has reached {what} {last}. Steps and times "
        "count on from the first run. To use a late reading, go on from a Result from before it, with all since"
    )


def _joint_timing(before: Timing, timing: Timing, times: Moments | None) -> Timing:
    """The new record's timing, with the first run's step 0."""
    if (before.model_times is None) != (timing.model_times is None):
        raise InputError("irregular must be as it was for the observations of the Result")
    if timing.origin is None or times is None:
        return before
    if before.origin is None:
        if times.kind != "numbers" and not timing.has_own_start:
            raise InputError("the Result has no date for its step 0; give the new observations that date as start")
        return timing
    length = timing.length
    if before.length is not None and before.length != length:
        raise InputError(
            f"step_length is {timing.step_length}, and the Result's is {before.step_length}. Steps count on from the "
            f"first run, so it must stay. {_AFRESH}"
        )
    origin = before.origin
    if before.length is None and length is not None and length.unit == "months" and times.are_dates:
        # An earlier release stored the month alone.
        first = times.in_zone(origin.zone).take([0])
        origin = origin_of_months(first, first.months_and_days()[0][0] - origin.months_and_days()[0][0])
    return replace(timing, origin=origin)


def _positions(timing: Timing, times: Moments) -> np.ndarray:
    """Where the new times lie, counted from the first run's step 0."""
    origin = timing.origin
    assert origin is not None
    has_other_calendar = times.calendar != origin.calendar and (times.has_model_calendar or origin.has_model_calendar)
    positions = None if has_other_calendar else timing.positions(times, "the new observations")
    if positions is None:
        kinds = [f"dates of the {one.calendar} calendar" if one.calendar else one.kind for one in (times, origin)]
        raise InputError(f"the new times are {kinds[0]}, and the Result's are {kinds[1]}; give them as it had them")
    return positions


def _counted_on(earlier: Ending, timing: Timing, times: Moments, own_steps: list[int]) -> list[int]:
    """The regular steps of the new times."""
    positions = _positions(timing, times)
    fits = np.isfinite(positions) if timing.snap else are_whole(positions)
    for row in np.flatnonzero(~fits | (positions > LAST_STEP))[:1]:
        raise InputError(
            f"the new time {times.describe(row)} is on no step of the first run, whose step {earlier.step} is at "
            f"{timing.time_of(earlier.step)}; correct it, or set snap"
        )
    steps = np.floor(positions + 0.5).astype(np.int64).tolist()
    # A start of its own is harmless if it is the first run's, or that of this piece.
    if timing.has_own_start and own_steps[0] > earlier.step and steps[0] - own_steps[0] not in (0, earlier.step):
        raise InputError(
            f"start is not the time of the first run's step 0, {timing.time_of(0)}; leave it out. {_AFRESH}"
        )
    return steps


def follow_on(earlier: Ending, observations: Observations) -> Observations:
    """The observations with their steps counted from the first run's step 0."""
    before = earlier.timing
    times = moments_of(observations)
    timing = _joint_timing(before, timing_of(observations), times)
    steps = observations.steps
    is_counted = before.origin is not None and timing_of(observations).origin is not None
    if before.model_times is not None and timing.model_times is not None:
        assert times is not None
        model_times = _positions(timing, times) if is_counted else timing.model_times[-len(steps) :]
        if model_times[0] < before.model_times[-1]:
            raise _refuse_late(f"{model_times[0]:g}", f"{before.model_times[-1]:g}", "model time")
        timing = replace(timing, model_times=np.concatenate([before.model_times, model_times]))
        steps = list(range(earlier.step + 1, earlier.step + 1 + len(steps)))
    elif is_counted and times is not None:
        steps = _counted_on(earlier, timing, times, steps)
    if steps[0] <= earlier.step:
        raise _refuse_late(steps[0], earlier.step, "step")
    if len(set(steps)) < len(steps):
        raise InputError("two of the new times fall on one step of the first run; give its start as start")
    moved = with_steps(observations, steps, timing)
    if earlier.climatology is not None and climatology_of(observations) is None:
        attach_climatology(moved, earlier.climatology)
    return moved


def _misfit(response: Tensor, order: list[str], known: KnownSensors) -> float:
    """How far an operator's response is from that of the run before, if its values are the sensors in this order."""
    assert known.response is not None
    common = [place for place, name in enumerate(order) if name in known.names]
    if len(order) != response.shape[-1] or not common:
        return np.inf
    before = known.response[..., [known.names.index(order[place]) for place in common]].to(response)
    differences = (response[..., common] - before).abs() / before.abs().amax(-2, keepdim=True)
    return differences.masked_fill(response[..., common] == before, 0).nan_to_num(np.inf).max().item()


def _response(description: Description, known: KnownSensors, step: int) -> Tensor:
    """What the operator gives for the members on which the run before tried its own."""
    like = description.ensemble
    assert isinstance(like, Tensor) and known.states is not None
    with torch.no_grad():
        return trial_operator(description)(known.states.to(like), step * step_length(description.model, description.dt))


def _follows_locations(description: Description) -> bool:
    """Whether the locations alone tell the operator which sensor is which."""
    operator = description.observations.operator
    if isinstance(operator, Interpolation):
        return not operator.has_fields_by_position
    function = trial_operator(description).function
    return function is not None and "locations" in function.extras


def _is_unchanged_in_former_order(description: Description, names: list[str], known: KnownSensors, step: int) -> bool:
    """Whether the operator gives what it gave, once the sensors' locations too are in the order that they had."""
    observations = description.observations
    assert isinstance(observations, Observations)
    if observations.locations is None or set(names) != set(known.names):
        return False
    moved = by_sensor.with_sensors(observations, known.names, [names.index(name) for name in known.names])
    response = _response(replace(description, observations=moved), known, step)
    return _misfit(response, known.names, known) <= _SAME_RESPONSE


def _warn_of_other_names(description: Description, names: list[str], known: KnownSensors, step: int) -> None:
    """Sensors that all have new names take the places of the former ones, unless the operator has changed too."""
    if labels.are_made_up(names) or labels.are_made_up(known.names) or len(names) != len(known.names):
        return
    if _follows_locations(description):
        return
    if known.states is None or _misfit(_response(description, known, step), known.names, known) <= _SAME_RESPONSE:
        warnings.warn(
            f"the sensors are {labels.listed(names)}, and were {labels.listed(known.names)}, so they are taken by "
            "position. If they are the same sensors, give them the names that they had",
            stacklevel=1,
        )


def _operators_order(description: Description, names: list[str], known: KnownSensors, step: int) -> list[str]:
    """The sensors that the operator's values stand for.

    An operator has no labels, and the user may have changed it along with the columns. So it is tried on the members
    on which the run before tried its own.
    """
    operator = trial_operator(description)
    kept = [name for name in known.names if name in names]
    if operator.size == len(names) and not labels.moved_names(known.names, names):
        return names
    if known.states is not None:
        response = _response(description, known, step)
        orders = [known.names, names, kept]
        misfits = [_misfit(response, order, known) for order in orders]
        if min(misfits) <= _SAME_RESPONSE:
            return orders[int(np.argmin(misfits))]
        if _is_unchanged_in_former_order(description, names, known, step):
            return known.names
    if operator.size == len(known.names) != len(names):
        return known.names
    if kept != [name for name in names if name in known.names] and not _follows_locations(description):
        warnings.warn(
            f"the sensors come as {labels.listed(names)}, and came before as {labels.listed(known.names)}. The "
            "operator gives other values than it did, so its values are taken to be in the new order",
            stacklevel=1,
        )
    return names


def follow_sensors(description: Description) -> Description:
    """The description of a run that goes on, with its readings in its operator's order, and its memory too."""
    earlier = description.earlier
    observations = description.observations
    assert earlier is not None and isinstance(observations, Observations)
    names = sensor_names(observations)
    known = earlier.sensors
    if names is None or known is None:
        return description
    known = replace(known, names=labels.respelled(known.names, names))
    if names == known.names:
        return description
    if set(names).isdisjoint(known.names):
        _warn_of_other_names(description, names, known, earlier.step)
        return description
    if len(set(names)) < len(names) or len(set(known.names)) < len(known.names):
        raise InputError(
            f"the sensors are {labels.listed(names)}, and were {labels.listed(known.names)}. To be matched they need "
            "names that differ; or give them in the same order"
        )
    order = _operators_order(description, names, known, earlier.step)
    if unknown := [name for name in names if name not in order]:
        raise InputError(
            f"the new observations have {labels.listed(unknown)}, and the operator gives the Result's sensors, "
            f"{labels.listed(order)}. Leave that out, or give an operator with a value for each column, in their order"
        )
    if order != names:
        places = [names.index(name) if name in names else ABSENT for name in order]
        moved = by_sensor.with_sensors(observations, order, places)
        unlabelled = unlabelled_arguments(observations) if len(order) == len(names) else ()
        if unclear := by_sensor.changed_arguments(observations, moved, unlabelled):
            raise by_sensor.refuse_two_orders(unclear, names, order)
        observations = moved
    places = [known.names.index(name) if name in known.names else ABSENT for name in order]
    state = dict(earlier.state)
    for key in state.keys() & {f"memory.{name}" for name in BY_SENSOR}:
        state[key] = labels.take(state[key], places, -1, 0)
    return replace(description, observations=observations, earlier=replace(earlier, state=state))
