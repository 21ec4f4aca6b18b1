"""`fit`: the noises, and whatever else is unknown, by maximum likelihood."""

import copy
import os
import warnings
from collections.abc import Callable, Collection, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import torch
from torch import Tensor

from torchdarn.api.arguments import describe_record_run, kept_names, variable_names
from torchdarn.api.assimilate import run_record
from torchdarn.api.result import Result
from torchdarn.api.start import read_start
from torchdarn.engine.description import RecordingPlan
from torchdarn.engine.run import Run
from torchdarn.errors import InputError
from torchdarn.filters.contract import Filter
from torchdarn.fitting import rounds
from torchdarn.fitting.unknowns import with_arguments
from torchdarn.models.binding import ModelLike, ModelNoise
from torchdarn.numerics.correlated import Correlated
from torchdarn.numerics.covariance import Climatology
from torchdarn.numerics.geometry import Geometry
from torchdarn.numerics.inputs import Array
from torchdarn.observations.record import Observations, time_axis, utc_offsets_of
from torchdarn.observations.selection import Moment, SensorChoice, first_after
from torchdarn.process.call import long_call
from torchdarn.run_folder import folder, from_python
from torchdarn.run_folder.fit_record import FitRecord
from torchdarn.twin.truth import TruthOverflowed

if TYPE_CHECKING:
    import pandas

_NOISES = ("model_noise", "noise")


@dataclass(frozen=True, repr=False)
class Fit:
    """What `fit` returns. Each argument has the form that its guess had, and is as it was given if it was not unknown.

    Attributes:
        model_noise, noise, bias, parameter_noise: ready to pass on.
        parameters: the fitted constants, by name.
        ensemble, observations, filter: those that were given, with the fitted values in them.
        result: the `Result` of the whole record, run with those.
        estimates: a DataFrame of each unknown's `value`, the `low` and `high` ends of its 90 % interval, and a `note`.
        log_likelihood: of the readings up to `until`, as the search measured it.
        rounds, converged: how the search went.
    """

    model_noise: ModelNoise
    noise: Array | Correlated | None
    bias: Array | None
    parameter_noise: Array
    parameters: dict[str, float]
    ensemble: Array
    observations: Observations
    filter: Filter
    result: Result
    estimates: "pandas.DataFrame"
    log_likelihood: float
    rounds: int
    converged: bool

    def __repr__(self) -> str:
        return vars(self).get("_table") or self.estimates.to_string()


def _plain(value: Tensor | Correlated | None) -> float | np.ndarray | Correlated | None:
    if not isinstance(value, Tensor):
        return value
    return value.item() if value.ndim == 0 else value.detach().cpu().numpy()


def _with_constants(dataset: Any, constants: dict[str, float]) -> Any:
    return dataset.assign({name: 0 * dataset[name] + own for name, own in constants.items()})


def _unless_it_overflows(climatology: Callable[[], Climatology | None]) -> Climatology | None:
    """A built-in model may, under a guess of its noise that is far too large. The trials then learn their own."""
    try:
        return climatology()
    except TruthOverflowed:
        return None


@long_call
def fit(
    model: ModelLike,
    ensemble: Array,
    observations: Observations,
    filter: Filter,
    model_noise: ModelNoise = 0.0,
    seed: int = 0,
    *,
    unknown: Sequence[str] | str = _NOISES,
    until: Moment | None = None,
    max_rounds: int = rounds.MAX_ROUNDS,
    dt: float = 1.0,
    geometry: Geometry | None = None,
    parameters: int | Sequence[str] = 0,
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
) -> Fit:
    """Find the values under which the filter's forecasts make the readings most likely, and run the record with them.

    The arguments are those of `assimilate`, and hold the guesses, which may be far off. The form of a guess says what
    is free. A number is one unknown. A vector has one for each entry, and its zeros stay. A matrix has one factor,
    and a `Correlated` has its variance and its length. The experiments of a batch are fitted together.

    Args:
        unknown: any of "model_noise", "noise", "bias", "parameters", "parameter_noise", and the filter's settings that
            may differ between experiments, such as "inflation". A name from the table, such as "bias[north]" or
            "model_noise.length", frees that entry alone.
        until: the last step or date of the training period. By default the whole record is used.
        max_rounds: the cap on the rounds, each of which runs two batches of the filter.
        logdir: a run folder. The same call resumes the fit there, and TensorBoard shows its rounds.
        progress: show a bar, as in `assimilate`. With False the table is not printed either.

    >>> import numpy as np, torchdarn as td
    >>> rng = np.random.default_rng(0)
    >>> walk = rng.normal(size=100).cumsum() + 2 * rng.normal(size=100)
    >>> obs = td.Observations(range(100), walk, operator=lambda x: x, noise=100.0)
    >>> fitted = td.fit(lambda x: x, rng.normal(size=(10, 1)), obs, td.GuardedMAP(), 0.01, progress=False)
    >>> round(fitted.model_noise), round(fitted.noise)
    (1, 4)
    """
    import pandas

    kept = kept_names(keep)
    start = read_start(ensemble, parameters, variables)
    if start.earlier is not None:
        raise InputError("fit starts from an ensemble, not from a Result; pass result.ensemble, or the whole record")
    if unknown is _NOISES and getattr(observations, "likelihood", None) is not None:
        unknown = "model_noise"
    path = None if logdir is None else Path(logdir).expanduser()
    describe = partial(
        describe_record_run,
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
    with torch.no_grad():
        guessed = describe(
            model, start, observations, filter, model_noise=model_noise, parameter_noise=parameter_noise, compile=False
        )
        uncalled = None if path is None else from_python.fingerprint_of(guessed)
        run = Run(replace(guessed, climatology=partial(_unless_it_overflows, guessed.climatology)))
        fitter = rounds.Fitter(run, unknown, until, variable_names(variables, start, run), max_rounds)
        with nullcontext() if path is None else folder.lock(path):
            if path is not None and not (path / "fit" / rounds.RECORD).exists() and folder.holds_a_run(path):
                raise InputError(f"{path} holds a run that is no fit; set another logdir")
            fit_record = None if uncalled is None else FitRecord(run, int(seed), fitter.last_step, uncalled)
            outcome = fitter.fit(path and path / "fit", fit_record, progress)
        fitted = with_arguments(run, outcome.arguments)
    if progress is not False:
        print(outcome)
    if not outcome.converged:
        warnings.warn(f"the fit {outcome.verdict.partition('; ')[2]}", stacklevel=3)  # past the decorator
    members, record = ensemble, copy.copy(fitted.observations)
    assert isinstance(record, Observations) and isinstance(fitted.ensemble, Tensor)
    record.operator = observations.operator  # as it was written, if it takes fields
    if "parameters" in outcome.arguments:
        start = start._replace(members=fitted.ensemble if np.ndim(start.members) == 3 else fitted.ensemble[0])
        members = start.members if start.fields is None else _with_constants(ensemble, outcome.arguments["parameters"])
    with torch.no_grad():  # described anew, since a built-in model's climatology depends on its noise
        noises: dict[str, Any] = {"model_noise": fitted.model_noise, "parameter_noise": fitted.parameter_noise}
        description = replace(describe(model, start, record, fitted.filter, compile=compile, **noises), is_fitted=True)
        first_scored = first_after(record.steps, time_axis(record)[1], until, "until", utc_offsets_of(record))
        description = replace(description, plan=RecordingPlan(first_scored=first_scored))
        result = run_record(description, start, variables, kept, logdir, int(seed), progress)
    found = Fit(
        model_noise=fitted.model_noise,
        noise=_plain(record.noise),
        bias=_plain(record.bias),  # type: ignore[arg-type]
        parameter_noise=fitted.parameter_noise,
        parameters=outcome.arguments.get("parameters", {}),
        ensemble=members,
        observations=record,
        filter=fitted.filter,
        result=result,
        estimates=pandas.DataFrame(outcome.estimates).set_index("name"),
        log_likelihood=outcome.log_likelihood,
        rounds=outcome.rounds,
        converged=outcome.converged,
    )
    vars(found).update(_table=str(outcome))
    return found
