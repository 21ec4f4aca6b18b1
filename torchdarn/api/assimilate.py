"""`assimilate`: a model, a first ensemble and observations, through the cycle."""

import os
import warnings
from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Literal

import torch

from torchdarn.api.arguments import check_lag, describe_run
from torchdarn.api.result import Result, result_of
from torchdarn.engine.description import RecordingPlan, failing_share
from torchdarn.engine.run import InMemory, Run, execute, rows_of_field
from torchdarn.engine.sources import Given
from torchdarn.errors import InputError
from torchdarn.filters.contract import Filter, title_of
from torchdarn.models.binding import ModelLike
from torchdarn.models.built_in import BuiltIn
from torchdarn.numerics import memory_limit
from torchdarn.numerics.correlated import Correlated
from torchdarn.numerics.geometry import Geometry
from torchdarn.numerics.inputs import Array, choice, count
from torchdarn.observations import frames
from torchdarn.observations.forcing import check_inputs
from torchdarn.observations.record import Observations, step_length_of, time_axis
from torchdarn.process.call import long_call
from torchdarn.reporting import consistency
from torchdarn.reporting.labelled import Labels

_ALWAYS = frozenset({"analysis", "forecast", "smoothed", "diagnostics"})


def _variable_names(variables: Sequence[str] | None, ensemble: Array, run: Run) -> list[str]:
    parameters, given = (
        list(run.description.parameters),
        frames.column_names(ensemble) if variables is None else variables,
    )
    if given is None:
        return [f"x{place}" for place in range(run.size)] + parameters
    names = [str(name) for name in ([given] if isinstance(given, str) else given)]
    names += parameters * (len(names) == run.size)
    if variables is not None and not len(names) == len(set(names)) == run.size + len(parameters):
        raise InputError(f"variables must be {run.size} different names, got {variables!r}")
    return names


def _labels(run: Run, observations: Observations, variables: list[str]) -> Labels:
    assert isinstance(run.source, Given)
    (_, times, attributes), given = time_axis(observations), run.description
    sensors = None if observations.sensors is None else [str(name) for name in observations.sensors]
    sensors = sensors if len(sensors or ()) == observations.values.shape[-1] else None
    heading = f"{title_of(given.filter)}, {run.cycler.context.first_ensemble.shape[1]} members"
    heading += f", {given.model!r}" * isinstance(given.model, BuiltIn)
    arrays = {"observed": run.source.schedule.values.detach(), "truth": run.source.truth_at_times()}
    return Labels(observations.steps, variables, times, attributes, sensors, len(given.parameters), heading, arrays)


def _require_memory(run: Run, steps: list[int]) -> None:
    like, keep = run.cycler.context.first_ensemble, run.description.plan.keep
    (batch, members, size), sensors = like.shape, run.cycler.context.operator.size
    values = len(steps) * ((5 + members * ("members" in keep)) * size + 2 * sensors)
    values += 2 * (steps[-1] + 1) * size * ("steps" in keep)
    advice = "Keep less, or use Analyser or the command line, which do not keep every time in memory"
    memory_limit.require(1.3 * batch * values, like, advice)


@long_call
def assimilate(
    model: ModelLike,
    ensemble: Array,
    observations: Observations,
    filter: Filter,
    model_noise: Array | Correlated = 0.0,
    seed: int = 0,
    *,
    dt: float = 1.0,
    geometry: Geometry | None = None,
    parameters: int | Sequence[str] = 0,
    differentiable: bool | None = None,
    backend: Literal["auto", "torch"] = "auto",
    compile: bool = False,
    truth: Array | None = None,
    logdir: str | os.PathLike[str] | None = None,
    variables: Sequence[str] | None = None,
    keep: str | Collection[str] = (),
    progress: bool | None = None,
    inputs: Array | str | os.PathLike[str] | None = None,
    parameter_noise: Array = 0.0,
    failed_members: Literal["stop", "replace"] = "stop",
    failed_share: float = 0.5,
    smooth: bool | int = False,
) -> Result:
    """Run the ensemble from step 0 through all the observations, on its own device and in its own dtype.

    Args:
        model: a built-in one; one step, as a function or `nn.Module` on `[..., state]` (torch or NumPy); or an `ODE`.
        ensemble: the members at step 0, `[member, state]` or `[batch, member, state]`.
        model_noise: the covariance of noise added at each step: a variance, a vector, a matrix or `Correlated`.
        seed: with the place in the batch, it fixes every draw.
        dt: the length of a function's step. A model or operator with an argument `t` gets step × dt.
        geometry: where the variables are, for localization. By default on a ring, one unit apart.
        parameters: how many of the last variables are parameters, or their names. A model of your own gets them as its
            argument `parameters`; a built-in one uses them in place of its own of those names.
        differentiable: keep the autograd graph. By default only if an array passed in requires a gradient.
        backend: "auto" takes CPU kernels where they fit, "torch" never.
        compile: put the forecasts and the LM iteration of `IETKFRN` through `torch.compile`. Other filters warn.
        truth: to score against; the filter never sees it. `[batch, time, state]` at the observation times, or
            `[batch, step, state]` from step 0 on. The batch axis may be left out.
        logdir: a run folder to write, as the command line does. The same call resumes it, or reads a finished one.
        variables: names for the state's variables; by default the columns of a pandas or xarray ensemble.
        keep: "steps" also keeps the mean and spread of every step, and "members" the members of every time.
        progress: show a bar. By default a long run does, in a terminal or a notebook.
        inputs: `[step, input]`, as an array, a DataFrame or a file. Row k goes to the model's argument `inputs`, from
            step k to k + 1, and to the operator's at step k. Either may also have an integer argument `step`.
        parameter_noise: the variance by which the parameters drift in a step: a number, or one for each.
        failed_members: for a member whose model or operator gives NaN, or raises under `PerMember`. "stop" ends its
            experiment; "replace" analyses with the others, and refills from them.
        failed_share: an experiment ends if a larger share of its members fails between two observation times.
        smooth: a lag, in observation times, or True for the whole record. It fills `smoothed` and `smoothed_spread`.

    >>> import torchdarn as td
    >>> obs = td.Observations(steps=[1], values=[[2.0]], operator=lambda x: x, noise=2.0)
    >>> td.assimilate(lambda x: x, [[-1.0], [1.0]], obs, td.ETKF(), truth=[[0.5]])
    Result(batch=1, times=1, state=1, members=2, diverged=0, rmse=0.5)
    """
    if model is None:
        raise InputError("model must be callable; Analyser works without one")
    kept = {choice(name, "keep", ("steps", "members")) for name in ([keep] if isinstance(keep, str) else keep)}
    if differentiable is None:
        holders: list[object] = [observations, *[model] * isinstance(model, BuiltIn)]
        holders += [own for own in (model_noise, getattr(observations, "noise", None)) if isinstance(own, Correlated)]
        arrays = [
            ensemble,
            model_noise,
            inputs,
            *(value for one in holders for value in getattr(one, "__dict__", {}).values()),
        ]
        differentiable = torch.is_grad_enabled() and any(getattr(array, "requires_grad", False) for array in arrays)
    if differentiable and logdir is not None:
        raise InputError("logdir cannot store gradients; leave it out, or pass differentiable=False")
    with torch.set_grad_enabled(differentiable):
        arguments = model_noise, parameters, truth, backend, compile
        description = describe_run(model, ensemble, observations, filter, seed, dt, geometry, *arguments)
        count(observations.steps[-1], "steps", low=0, high=10**9)  # only `Analyser` runs no model up to them
        if inputs is not None:
            inputs = check_inputs(
                inputs, "inputs", observations.steps, time_axis(observations)[1], step_length_of(observations)
            )
        share, lag = failing_share(failed_members, failed_share), check_lag(smooth)
        description = replace(
            description, inputs=inputs, parameter_noise=parameter_noise, failed_share=share, smooth=lag
        )
        plan = RecordingPlan(_ALWAYS | kept)
        if logdir is not None:  # a user's model may be too costly to run twice
            plan = replace(plan, baseline=truth is not None and isinstance(model, BuiltIn), trace_steps=None)
        run = Run(replace(description, plan=plan))
        names = _variable_names(variables, ensemble, run)
        _require_memory(run, observations.steps)
        if logdir is None:
            execute(run, output := InMemory(), "assimilating", progress)
            fields = {name: output.field(name, rows_of_field(name, observations.steps)) for name in output.names()}
        else:
            from torchdarn.run_folder.from_python import run_in_folder

            fields = run_in_folder(run, Path(logdir).expanduser(), int(seed), names, progress)
        result = result_of(run, fields, _labels(run, observations, names))
    for sentence in (*consistency.failures(result.failures), *consistency.sentences(result.advice)):
        warnings.warn(sentence, stacklevel=3)  # past the decorator
    return result
