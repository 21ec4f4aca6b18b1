"""The arguments of a run from Python, checked and made into a description."""

import os
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from typing import Any

from torch import Tensor

from torchdarn.api.going_on import check_same_filter, follow_on, follow_sensors
from torchdarn.api.start import Start
from torchdarn.engine.description import Description, check_ensemble, failing_share
from torchdarn.engine.on_fields import with_fields
from torchdarn.engine.run import Run
from torchdarn.engine.variable_names import VariableNames
from torchdarn.errors import InputError
from torchdarn.filters import settings
from torchdarn.filters.contract import Filter
from torchdarn.models import built_in
from torchdarn.models.binding import ModelLike, ModelNoise
from torchdarn.models.built_in import BuiltIn
from torchdarn.numerics import inputs
from torchdarn.numerics.backend import Backend
from torchdarn.numerics.correlated import Correlated, count_experiments
from torchdarn.numerics.covariance import Climatology
from torchdarn.numerics.draws import Draws
from torchdarn.numerics.geometry import Geometry
from torchdarn.numerics.inputs import Array
from torchdarn.observations.forcing import Forcing, InputLabels, check_inputs
from torchdarn.observations.record import Observations, batch_sizes_of, climatology_of, moments_of, timing_of
from torchdarn.observations.rows import StepsOfRecord, truth_by_time
from torchdarn.observations.selection import SensorChoice, find_withheld
from torchdarn.twin.truth import TrueSystem


def common_batch(sizes: dict[str, int]) -> int:
    if len(set(sizes.values()) - {1}) > 1:
        found = ", ".join(f"{name} has {size}" for name, size in sizes.items() if size > 1)
        raise InputError(f"batch sizes differ: {found}. Each must have one entry, or one for each experiment")
    return max(sizes.values())


def keyed_draws(seed: int, batch: int, like: Tensor) -> Draws:
    inputs.count(seed, "seed", low=0, high=2.0**64)
    return Draws.seeded([int(seed)] * batch, range(batch), like.device)


def check_lag(smooth: bool | int) -> bool | int:
    return smooth if isinstance(smooth, bool) else int(inputs.count(smooth, "smooth (if not True)", 0, 10**9))


def _parameter_names(parameters: int | Sequence[str], model: ModelLike | None, size: int) -> list[str]:
    if isinstance(parameters, str | list | tuple):
        names = [parameters] if isinstance(parameters, str) else list(parameters)
        if len(set(names)) < len(names) or not all(isinstance(name, str) and name.isidentifier() for name in names):
            raise InputError(f"parameters must be a count, or different names of letters, digits and _; got {names}")
    else:
        count, known = int(inputs.count(parameters, "parameters", low=0)), built_in.traits_of(model).parameters
        if isinstance(model, BuiltIn) and count not in (0, len(known)):
            raise InputError(f"parameters must name those to estimate; {type(model).__name__} has {list(known)}")
        names = list(known[:count]) if isinstance(model, BuiltIn) else [f"p{place}" for place in range(count)]
    if len(names) >= size:
        raise InputError(f"parameters must be from 0 to {size - 1}, the number of variables that are parameters")
    return names


def _check_truth(value: Array, steps: list[int], members: Tensor, parameter_count: int) -> Tensor:
    truth, size = inputs.as_tensor(value, "truth", like=members).detach(), members.shape[-1]
    truth = truth[:, None] if truth.ndim == 1 and size - parameter_count == 1 else truth
    long_enough = truth.ndim in (2, 3) and (truth.shape[-2] == len(steps) or truth.shape[-2] > steps[-1])
    if not long_enough or truth.shape[-1] not in (size, size - parameter_count):
        raise InputError(
            f"truth must be [batch, {len(steps)}, {size}] at the observation times, or [batch, {steps[-1] + 1}, "
            f"{size}] at every step from 0 on, with or without the batch; got {list(truth.shape)}"
        )
    return truth if truth.ndim == 3 else truth[None]


def _climatology(
    model: ModelLike | None,
    observations: Observations,
    like: Tensor,
    noise: ModelNoise,
    geometry: Geometry | None,
    backend: str,
) -> Callable[[], Climatology | None]:
    """That of the twin experiment which made the observations, or else of a built-in model."""
    known = climatology_of(observations)
    if known is not None and known.mean.shape[-1] == like.shape[-1]:
        return lambda: known.to(like)
    if isinstance(model, BuiltIn):
        noise = 0.0 if callable(noise) or timing_of(observations).model_times is not None else noise
        if not isinstance(noise, Correlated):
            noise = inputs.as_tensor(noise, "model_noise").detach()
            noise = noise[(slice(model.size),) * noise.ndim] if noise.ndim < 3 else noise[:, : model.size, : model.size]
        return TrueSystem(
            model, like, noise, built_in.traits_of(model).spin_up, backend=backend, geometry=geometry
        ).climatology
    return lambda: None


def describe_run(
    model: ModelLike | None,
    ensemble: Array,
    observations: Observations,
    filter: Filter,
    seed: int,
    dt: float,
    geometry: Geometry | None,
    model_noise: ModelNoise = 0.0,
    parameters: int | Sequence[str] = 0,
    truth: Array | None = None,
    backend: str = "auto",
    compile: bool = False,
    variables: Sequence[str] | None = None,
    parameter_noise: Array = 0.0,
    **rest: Any,
) -> Description:
    if not isinstance(observations, Observations):
        raise InputError(f"observations must be an Observations, got {type(observations).__name__}")
    if not isinstance(filter, Filter):
        raise InputError(f"filter must be a filter object such as ETKF(), got {filter!r}")
    if not isinstance(geometry, Geometry | None):
        raise InputError(f"geometry must be a Geometry, got {type(geometry).__name__}")
    if isinstance(model, type) and issubclass(model, BuiltIn):
        raise InputError(f"model must be a model object such as {model.__name__}(), got the class")
    members = check_ensemble(ensemble)
    names = _parameter_names(parameters, model, members.shape[-1])
    named = VariableNames(members.shape[-1] - len(names), names, variables)
    named.check_parameters_are_last()
    model_noise = named.model_noise(model_noise)
    if settings.is_labelled(filter):
        filter = settings.by_name(filter, named.of_all())
    truth = None if truth is None else _check_truth(named.truth(truth), observations.steps, members, len(names))
    arrays = {"ensemble": members, "values": observations.values, "truth": truth}
    sizes = {name: len(array) for name, array in arrays.items() if array is not None and array.ndim == 3}
    sizes |= {"model_noise": count_experiments(model_noise)} | batch_sizes_of(observations)
    sizes |= {} if (forcing := rest.get("inputs")) is None or forcing.ndim == 2 else {"inputs": forcing.shape[1]}
    batch = common_batch(sizes | settings.batch_sizes(filter) | built_in.batch_sizes(model))
    like = members[:1, :1, : members.shape[-1] - len(names)].detach()
    return Description(
        model,
        members.expand(batch, -1, -1).contiguous(),
        observations,
        filter,
        keyed_draws(seed, batch, members),
        Backend(backend, members.device, compile, batch),
        model_noise=model_noise,
        dt=dt if model is None else float(inputs.setting(dt, "dt")),
        geometry=geometry,
        parameters=names,
        variables=named,
        parameter_noise=named.of_parameters().vector(parameter_noise, "parameter_noise"),
        truth=None if truth is None else truth.expand(batch, -1, -1),
        climatology=_climatology(model, observations, like, model_noise, geometry, backend),
        **rest,
    )


def describe_record_run(
    model: ModelLike,
    start: Start,
    observations: Observations,
    filter: Filter,
    *,
    model_noise: ModelNoise,
    seed: int,
    dt: float,
    geometry: Geometry | None,
    parameters: int | Sequence[str],
    truth: Array | None,
    backend: str,
    compile: bool,
    forcing: Array | str | os.PathLike[str] | None,
    parameter_noise: Array,
    failed_members: str,
    failed_share: float,
    smooth: bool | int,
    withhold: SensorChoice,
) -> Description:
    """From the arguments of `assimilate`."""
    if model is None:
        raise InputError("model must be callable; Analyser works without one")
    if not isinstance(observations, Observations):
        raise InputError(f"observations must be an Observations, got {type(observations).__name__}")
    earlier = start.earlier
    if earlier is not None:
        check_same_filter(earlier, filter)
        observations = follow_on(earlier, observations)
    inputs.count(observations.steps[-1], "steps", low=0, high=10**9)  # only `Analyser` runs no model up to them
    record = StepsOfRecord(
        0 if earlier is None else earlier.step, observations.steps, moments_of(observations), timing_of(observations)
    )
    matched = Forcing(None, InputLabels(members=start.member_labels))
    if forcing is not None:
        before = matched if earlier is None else earlier.forcing
        matched = check_inputs(forcing, "inputs", record, may_differ=True, before=before)
    truth = truth_by_time(truth, record)
    if start.fields is not None:
        model_noise = start.fields.take(model_noise, "model_noise")
        truth = start.fields.take(truth, "truth")
    description = describe_run(
        model,
        start.members,
        observations,
        filter,
        seed,
        dt,
        geometry,
        model_noise=model_noise,
        parameters=parameters,
        truth=truth,
        backend=backend,
        compile=compile,
        variables=start.names,
        parameter_noise=parameter_noise,
        inputs=matched.rows,
        input_labels=matched.labels,
        earlier=earlier,
        failed_share=failing_share(failed_members, failed_share),
        smooth=check_lag(smooth),
    )
    description = with_fields(description, start.fields)
    if earlier is not None and description.backend.batch != len(earlier.first_ensemble):
        raise InputError(
            f"the Result has {len(earlier.first_ensemble)} experiments, and the other "
            f"arguments {description.backend.batch}"
        )
    if earlier is not None:
        description = follow_sensors(description)
    assert isinstance(description.observations, Observations)
    return replace(description, withheld=find_withheld(description.observations, withhold, "withhold"))


def variable_names(variables: Sequence[str] | None, start: Start, run: Run) -> list[str]:
    parameters, given = (
        list(run.description.parameters),
        start.names if variables is None else variables,
    )
    if given is None:
        return [f"x{place}" for place in range(run.size)] + parameters
    names = [str(name) for name in ([given] if isinstance(given, str) else given)]
    names += parameters * (len(names) == run.size)
    if variables is not None and not len(names) == len(set(names)) == run.size + len(parameters):
        raise InputError(f"variables must be {run.size} different names, got {variables!r}")
    return names


def kept_names(keep: str | Collection[str]) -> set[str]:
    return {inputs.choice(name, "keep", ("steps", "members")) for name in ([keep] if isinstance(keep, str) else keep)}
