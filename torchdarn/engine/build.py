"""From a description to the objects of its run: the one place where they are put together."""

import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np
from torch import Tensor

from torchdarn.analysis.localization.layout import Layout
from torchdarn.analysis.problem import Context
from torchdarn.engine.description import Description
from torchdarn.engine.sensor_noise import fixed_noise, with_noise_placed
from torchdarn.engine.sources import Given, Simulated, Source
from torchdarn.errors import InputError
from torchdarn.filters.contract import innermost, traits_of
from torchdarn.filters.declarations import is_built_in
from torchdarn.filters.settings import hard_limits
from torchdarn.models.base import Model
from torchdarn.models.binding import (
    ModelNoise,
    bind_model,
    bind_noise,
    bind_noise_by_interval,
    geometry_for,
    step_length,
)
from torchdarn.models.bounded import Bounded
from torchdarn.models.built_in import BuiltIn
from torchdarn.models.custom import ODE
from torchdarn.models.forecast import Forecaster
from torchdarn.models.traced import with_tracing
from torchdarn.numerics.clock import Clock, Track, refuse_lacking_input
from torchdarn.numerics.covariance import Climatology, Covariance
from torchdarn.numerics.geometry import Geometry, check_size
from torchdarn.numerics.locations import in_geometrys_order
from torchdarn.observations.operators import Operator
from torchdarn.observations.record import Observations, check_period, schedule_of, timing_of
from torchdarn.observations.schedule import Errors
from torchdarn.observations.sensors import MovingSensors, MovingTrack, bind_sensors
from torchdarn.observations.wrapped import OfTransformed, Wrapped
from torchdarn.twin.first_ensemble import FirstEnsemble
from torchdarn.twin.truth import Simulation

_MOST_SUBSTEPS = 10**7  # of one irregular interval, as many as an `ODE` may have in a step


def track_of(observations: Observations | Simulation, geometry: Geometry) -> Track | None:
    if isinstance(observations.operator, MovingSensors):
        if observations.locations is not None:
            raise InputError("moving sensors know where they are; leave locations out")
        return MovingTrack(geometry.points[None], (), observations.operator)
    if observations.locations is None:
        return None
    dimensions = geometry.points.shape[1]
    if isinstance(observations, Simulation):
        every = observations.every[0]
        return Track.of(observations.locations, range(every, observations.steps + 1, every), dimensions, None)
    locations = in_geometrys_order(observations.locations, geometry)
    track = Track.of(locations, observations.steps, dimensions, observations.values.shape[-1])
    absent = observations.values.isnan().reshape(-1, *observations.values.shape[-2:]).all(0).cpu().numpy()
    if track.points.shape[:2] != absent.shape:
        return track
    # Without coordinates a sensor would count as being everywhere.
    unplaced = (absent & np.isnan(track.points).any(-1))[..., None]
    return replace(track, points=np.where(unplaced, geometry.points[0], track.points))


def _check_inputs(given: Description, model: Model | None, operator: Operator, members: int, last_step: int) -> None:
    if given.inputs is None:
        return
    by_model, by_operator = (
        own is not None and own.function is not None and "inputs" in own.function.extras for own in (model, operator)
    )
    if not (by_model or by_operator):
        raise InputError(
            f"{given.name('inputs')} is given, but neither the model nor the operator has an argument inputs"
        )
    if given.inputs.ndim > 2 and (count := given.inputs.shape[2]) > 1:
        if count != members:
            raise InputError(f"{given.name('inputs')} is for {count} members, and the ensemble has {members}")
        if not traits_of(innermost(given.filter)).replaces_members:
            raise InputError(
                f"inputs for each member are not available in {type(given.filter).__name__}: it runs one state"
            )
    if len(given.inputs) < last_step + by_operator:
        if given.input_labels.lacking is not None:
            raise refuse_lacking_input(given.name("inputs"), given.input_labels.lacking)
        raise InputError(
            f"{given.name('inputs')} has {len(given.inputs)} rows, and the run to step {last_step} needs "
            f"{last_step + by_operator}: row k takes the model from step k to k + 1, and goes to the operator at step k"
        )


def _clock(given: Description) -> Clock:
    observations = given.observations
    return Clock(
        step_length(given.model, given.dt),
        given.inputs,
        model_times=timing_of(observations).model_times if isinstance(observations, Observations) else None,
        lacking_input=given.input_labels.lacking,
    )


def _check_intervals(given: Description, clock: Clock) -> None:
    """Refuse an irregular interval that the model would need endlessly many of its own steps for."""
    if clock.model_times is None or len(clock.model_times) < 2 or not isinstance(given.model, ODE | BuiltIn):
        return
    longest = clock.dt / given.model.substeps if isinstance(given.model, ODE) else clock.dt
    step = int(np.diff(clock.model_times).argmax())
    if (count := clock.interval(step) / longest) > _MOST_SUBSTEPS:
        raise InputError(
            f"the interval from time {clock.model_times[step]:g} to {clock.model_times[step + 1]:g} needs {count:.3g} "
            f"steps of {longest:g}, over the limit of {_MOST_SUBSTEPS:,}; check the times, start and the model's dt"
        )


def _check_same_dt(given: Description, model: Model | None, operator: Operator, clock: Clock) -> None:
    """A function's `t` is step × dt, and so would jump if a run went on with another dt."""
    before = None if given.earlier is None else given.earlier.dt
    if before is None or math.isclose(before, clock.dt, rel_tol=1e-12) or clock.model_times is not None:
        return
    functions = [part.function for part in (model, operator) if part is not None and part.function is not None]
    if any({"t", "time"} & set(function.extras) for function in functions):
        raise InputError(
            f"dt is {clock.dt:g}, and the Result's is {before:g}. The time t counts on as step × dt, so dt must stay. "
            "To change it, start afresh from result.ensemble"
        )


def trial_operator(given: Description) -> Operator:
    """The operator of a run on given members, bound by itself, to be tried before the run is built."""
    members = given.ensemble
    assert isinstance(members, Tensor)
    count = len(given.parameters)
    clock = _clock(given)
    clock.track = track_of(given.observations, geometry_for(given.model, members.shape[-1] - count, given.geometry))
    limits = hard_limits(given.filter, members)
    members = members if limits is None else limits.clamp(members)
    return bind_sensors(given.observations.operator, given.name("operator"), members, count, clock)


def _source(
    given: Description, nature: tuple[Forecaster, Tensor] | None, operator: Operator, layout: Layout, like: Tensor
) -> tuple[Source, Covariance]:
    """With the R that the filter assumes."""
    observations, seen_by, assumed = given.observations, layout.operator, None
    by_correlation = traits_of(innermost(given.filter)).whitens_by_correlation
    if given.assumed_noise is not None:
        assumed = fixed_noise(given.assumed_noise, given.name("assumed_noise"), layout)
    if isinstance(observations, Simulation):
        assert nature is not None
        dt = step_length(given.model, given.dt)
        noise = fixed_noise(observations.noise, given.name("noise"), layout)
        period = check_period(observations.period, like, operator.size)
        errors = Errors(
            assumed or noise, period=period, likelihood=observations.likelihood, by_correlation=by_correlation
        )
        return Simulated(observations, *nature, operator, noise, seen_by, errors, like, dt), errors.noise
    if operator.size != (sensors := observations.values.shape[-1]) and "values" in given.names:
        raise InputError(
            f"{given.name('values')} has {sensors} sensors, and the operator gives {operator.size} values; "
            "set observation.sensors, observation.stride or observation.function to match"
        )
    schedule = schedule_of(
        with_noise_placed(observations, layout), seen_by, like, assumed, given.withheld, by_correlation
    )
    first_step = 0 if given.earlier is None else given.earlier.step + 1
    return Given(schedule, like, given.truth, given.last_step, first_step), schedule.errors.noise


def _noise_by_name(given: Description) -> ModelNoise:
    """The model noise; if it is a function, one whose labelled results are matched to the variables."""
    noise = given.model_noise
    variables = given.variables
    if not callable(noise) or variables is None:
        return noise
    return lambda interval: variables.model_noise(noise(interval))


def _model_noise(
    given: Description, members: Tensor, geometry: Geometry, clock: Clock
) -> tuple[Covariance | None, Callable[[int], Covariance] | None]:
    """Q, and with irregular steps that of each. The first of them that has a length then stands for all."""
    parts = members, geometry, len(given.parameters), given.parameter_noise
    if clock.model_times is not None:
        by_step = bind_noise_by_interval(_noise_by_name(given), *parts, clock)
        return by_step and by_step(next(step for step in itertools.count() if clock.interval(step))), by_step
    if callable(given.model_noise):
        raise InputError("model_noise may be a function of dt only with Observations(..., irregular=True)")
    return bind_noise(given.model_noise, *parts), None


def build_run(given: Description, climatology: Callable[[], Climatology | None]) -> tuple[Source, Context]:
    observations, count, filter = given.observations, len(given.parameters), given.filter
    if observations.likelihood is not None and is_built_in(filter) and not traits_of(filter).takes_any_likelihood:
        raise InputError(
            f"likelihood is not available in {type(filter).__name__}; guarded_map, particle, rhf and ensf have it"
        )
    members = given.ensemble
    size = members.like.shape[-1] if isinstance(members, FirstEnsemble) else members.shape[-1] - count
    if given.geometry is not None:
        check_size(given.geometry, size)
    nature = observations.nature.spin_up_truth(given.draws) if isinstance(observations, Simulation) else None
    geometry = geometry_for(given.model, size, given.geometry)
    if isinstance(members, FirstEnsemble):
        members = members.draw(given.draws, nature and nature[1][..., :size], climatology)
    limits = hard_limits(filter, members)
    members = members if limits is None else limits.clamp(members)
    clock = _clock(given)
    _check_intervals(given, clock)
    model = forecaster = None
    if given.model is not None:
        model = bind_model(given.model, given.name("model"), members, clock, given.parameters)
        model = with_tracing(model, members, given.backend, limits) if given.runs_model else model
        noise, noise_by_step = _model_noise(given, members, geometry, clock)
        forecaster = Forecaster(model if limits is None else Bounded(model, limits), noise, given.draws, given.backend)
        forecaster.noise_by_step = noise_by_step
    clock.track = track_of(observations, geometry)
    seen_by = operator = bind_sensors(observations.operator, given.name("operator"), members, count, clock)
    transforms = limits is not None and limits.transformed is not None
    if limits is not None and transforms:
        members, seen_by = limits.inward(members), OfTransformed(operator, limits)
    elif observations.period is not None or observations.likelihood is not None:
        seen_by = Wrapped(operator)
    layout = Layout(geometry.with_globals(count), seen_by, clock, members)
    source, assumed = _source(given, nature, operator, layout, members)
    _check_inputs(given, model, operator, members.shape[1], source.last_step if given.runs_model else 0)
    _check_same_dt(given, model, operator, clock)

    @cache
    def whole_climatology() -> Climatology | None:
        found = None if transforms else climatology()
        return None if found is None else found.with_parameters(members[..., size:])

    parts = members, seen_by, assumed, layout, forecaster, given.backend, given.runs_model
    return source, Context(*parts, whole_climatology, limits, given.failed_share, source.time_count)
