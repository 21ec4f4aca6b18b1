"""`assimilate`: a model, a first ensemble and observations, through the cycle."""

import os
import warnings
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Literal

import torch

from torchdarn.api.arguments import describe_record_run, kept_names, variable_names
from torchdarn.api.result import Result, result_of
from torchdarn.api.start import Start, read_start
from torchdarn.engine.description import Description
from torchdarn.engine.run import InMemory, Run, execute
from torchdarn.engine.sources import Given
from torchdarn.errors import InputError
from torchdarn.filters.contract import Filter, title_of
from torchdarn.models.binding import ModelLike, ModelNoise
from torchdarn.models.built_in import BuiltIn
from torchdarn.numerics import memory_limit
from torchdarn.numerics.correlated import Correlated
from torchdarn.numerics.geometry import Geometry
from torchdarn.numerics.inputs import Array
from torchdarn.observations.record import Observations, sensor_names, time_axis
from torchdarn.observations.selection import SensorChoice
from torchdarn.process.call import long_call
from torchdarn.reporting import consistency
from torchdarn.reporting.labelled import Labels

_ALWAYS = frozenset({"analysis", "forecast", "smoothed", "diagnostics"})


def _labels(run: Run, observations: Observations, variables: list[str]) -> Labels:
    assert isinstance(run.source, Given)
    (_, times, attributes), given = time_axis(observations), run.description
    sensors, like = sensor_names(observations), run.source.schedule.values
    heading = f"{title_of(given.filter)}, {run.cycler.context.first_ensemble.shape[1]} members"
    heading += f", {given.model!r}" * isinstance(given.model, BuiltIn)
    arrays = {"observed": observations.values.detach().to(like).expand_as(like), "truth": run.source.truth_at_times()}
    return Labels(
        observations.steps,
        variables,
        times,
        attributes,
        sensors,
        len(given.parameters),
        heading,
        arrays,
        given.fields,
        run.first_kept_step,
    )


def _require_memory(run: Run, steps: list[int]) -> None:
    like, keep = run.cycler.context.first_ensemble, run.description.plan.keep
    (batch, members, size), sensors = like.shape, run.cycler.context.operator.size
    values = len(steps) * ((5 + members * ("members" in keep)) * size + 2 * sensors)
    values += 2 * run.rows_of_field("step_mean") * size * ("steps" in keep)
    advice = "Keep less, or use Analyser or the command line, which do not keep every time in memory"
    memory_limit.require(1.3 * batch * values, like, advice)


def _run_in_memory(run: Run, progress: bool | None) -> dict[str, torch.Tensor]:
    execute(run, output := InMemory(), "assimilating", progress)
    return {name: output.field(name, run.rows_of_field(name)) for name in output.names()}


def run_record(
    description: Description,
    start: Start,
    variables: Sequence[str] | None,
    kept: set[str],
    logdir: str | os.PathLike[str] | None,
    seed: int,
    progress: bool | None,
) -> Result:
    """The work of `assimilate`, once its arguments are a description."""
    plan, observations = replace(description.plan, keep=_ALWAYS | kept), description.observations
    assert isinstance(observations, Observations)
    folder = None
    if logdir is not None:
        from torchdarn.run_folder import from_python

        # Before the functions are first called. A user's model may be too costly to run twice, for a baseline.
        folder = partial(
            from_python.run_in_folder, path=Path(logdir).expanduser(), uncalled=from_python.fingerprint_of(description)
        )
        plan = replace(
            plan, baseline=description.truth is not None and isinstance(description.model, BuiltIn), trace_steps=None
        )
    run = Run(replace(description, plan=plan))
    names = variable_names(variables, start, run)
    _require_memory(run, observations.steps)
    fields = (
        _run_in_memory(run, progress) if folder is None else folder(run, seed=seed, variables=names, progress=progress)
    )
    result = result_of(run, fields, _labels(run, observations, names))
    for sentence in (*consistency.failures(result.failures), *consistency.sentences(result.advice)):
        warnings.warn(sentence, stacklevel=4)  # past the public function and its decorator
    return result


@long_call
def assimilate(
    model: ModelLike,
    ensemble: Array | Result | str | os.PathLike[str],
    observations: Observations,
    filter: Filter,
    model_noise: ModelNoise = 0.0,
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
    withhold: SensorChoice = (),
) -> Result:
    """Run the ensemble from step 0 through all the observations, on its own device and in its own dtype.

    Args:
        model: a built-in one; one step, as a function or `nn.Module` on `[..., state]` (torch or NumPy); or an `ODE`.
        ensemble: the members at step 0, `[member, state]` or `[batch, member, state]`. An xarray ensemble with a
            dimension `member` may be a field or a Dataset of them, which the model and the operator then get in their
            own shapes. A `Result`, or its `logdir`, goes on from where that run ended, with the steps counting on.
        model_noise: the covariance of noise added at each step: a variance, a vector, a matrix or `Correlated`.
            One for each experiment has three axes: `[batch, 1, 1]`, `[batch, 1, state]` or `[batch, state, state]`.
            With irregular times it is for a unit of time, or a function that gives it for an interval `dt`.
        seed: with the place in the batch, it fixes every draw.
        dt: the length of a function's step. A model or operator with an argument `t` gets step × dt.
        geometry: where the variables are, for localization. By default on a ring, one unit apart.
        parameters: how many of the last variables are parameters, or their names. A model of your own gets them as its
            argument `parameters`; a built-in one uses them in place of its own of those names.
        differentiable: keep the autograd graph. By default only if an array passed in requires a gradient.
        backend: "auto" takes CPU kernels where they fit, "torch" never.
        compile: make a kernel of the model from the first step on, or say why not. By default only a long run does so.
            Where there are no kernels, as on a GPU, the forecasts and most of the update go through `torch.compile`.
        truth: to score against; the filter never sees it. `[batch, time, state]` at the observation times, or
            `[batch, step, state]` from step 0 on. The batch axis may be left out.
        logdir: a run folder to write, as the command line does. The same call resumes it, or reads a finished one,
            and a call whose record has only grown extends it.
        variables: names for the state's variables; by default the columns of a pandas or xarray ensemble. Columns of
            these names are put in this order, and named `parameters` last. Labelled noises, bounds and `truth` are
            matched to these names.
        keep: "steps" also keeps the mean and spread of every step, and "members" the members of every time.
        progress: show a bar. By default a long run does, in a terminal or a notebook.
        inputs: `[step, input]`, as an array, a DataFrame or a file. Row k goes to the model's argument `inputs`, from
            step k to k + 1, and to the operator's at step k. Either may also have an integer argument `step`.
            Inputs that differ are `[batch, step, input]` or `[batch, step, member, input]`, and come as `[..., input]`.
            Rows with dates are matched to the steps by date.
        parameter_noise: the variance by which the parameters drift in a step: a number, or one for each.
        failed_members: for a member whose model or operator gives NaN, or raises under `PerMember`. "stop" ends its
            experiment; "replace" analyses with the others, and refills from them.
        failed_share: an experiment ends if a larger share of its members fails between two observation times.
        smooth: a lag, in observation times, or True for the whole record. It fills `smoothed` and `smoothed_spread`.
        withhold: sensors, by place or name, that are predicted and scored but never assimilated.

    >>> import torchdarn as td
    >>> obs = td.Observations(steps=[1], values=[[2.0]], operator=lambda x: x, noise=2.0)
    >>> td.assimilate(lambda x: x, [[-1.0], [1.0]], obs, td.ETKF(), truth=[[0.5]])
    Result(batch=1, times=1, state=1, members=2, diverged=0, rmse=0.5)
    """
    kept = kept_names(keep)
    start = read_start(ensemble, parameters, variables)
    if (
        start.earlier is not None
        and isinstance(ensemble, str | os.PathLike)
        and logdir is not None
        and Path(ensemble).expanduser().resolve() == Path(logdir).expanduser().resolve()
    ):
        raise InputError(
            "logdir is the folder that this run goes on from; set another, "
            "or extend it by repeating its first call with the longer record"
        )
    if differentiable is None:
        holders: list[object] = [observations, *[model] * isinstance(model, BuiltIn)]
        holders += [own for own in (model_noise, getattr(observations, "noise", None)) if isinstance(own, Correlated)]
        arrays = [
            start.members,
            model_noise,
            inputs,
            *(value for one in holders for value in getattr(one, "__dict__", {}).values()),
        ]
        differentiable = torch.is_grad_enabled() and any(getattr(array, "requires_grad", False) for array in arrays)
    if differentiable and logdir is not None:
        raise InputError("logdir cannot store gradients; leave it out, or pass differentiable=False")
    with torch.set_grad_enabled(differentiable):
        description = describe_record_run(
            model,
            start,
            observations,
            filter,
            model_noise=model_noise,
            parameter_noise=parameter_noise,
            compile=compile,
            seed=seed,
            dt=dt,
            geometry=geometry,
            parameters=parameters,
            truth=truth,
            backend=backend,
            forcing=inputs,
            failed_members=failed_members,
            failed_share=failed_share,
            smooth=smooth,
            withhold=withhold,
        )
        return run_record(description, start, variables, kept, logdir, int(seed), progress)
