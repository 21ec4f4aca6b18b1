"""`logdir=`: a run from Python in a run folder, with the settings and the identity that a config would give it."""

import inspect
import itertools
import json
import sys
from collections.abc import Callable
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import torch
from torch import Tensor

from torchdarn.config.cells import Cell, Experiment, Launch
from torchdarn.config.schema import FREE_KEYS, Config, Settings, flatten
from torchdarn.engine.description import Description
from torchdarn.engine.run import Run, execute
from torchdarn.files.table import Table
from torchdarn.filters.contract import Filter, given_settings, innermost, per_experiment, traits_of
from torchdarn.filters.declarations import is_built_in
from torchdarn.filters.none import NoFilter
from torchdarn.filters.settings import code_digest
from torchdarn.inspection.fingerprint import Fingerprint
from torchdarn.inspection.reach import take_fingerprint, with_own_state
from torchdarn.models import built_in
from torchdarn.models.built_in import BuiltIn
from torchdarn.models.custom import ODE
from torchdarn.numerics.field_functions import as_written
from torchdarn.numerics.geometry import defining_arrays
from torchdarn.observations.interpolation import Interpolation
from torchdarn.observations.operators import Pointwise
from torchdarn.observations.record import Observations, sensor_names, time_axis
from torchdarn.observations.sensors import MovingSensors
from torchdarn.reporting.analysis_files import write_analyses
from torchdarn.run_folder import folder
from torchdarn.run_folder.batch_writer import BatchWriter, batch_folder
from torchdarn.run_folder.grid_file import check_names, write_grid
from torchdarn.run_folder.record import (
    DATES,
    MOVING_SENSORS,
    RADIUS,
    SENSOR_NAMES,
    VARIABLE_NAMES,
    Extent,
    digest,
    digest_of_dates,
    extent_of,
)
from torchdarn.store import checkpoints
from torchdarn.store.spool import Spool

_RESULT = "result.safetensors"
_COMPARED_FIELDS = ("analysis", "predicted", "analysed", "forecast", "members", "step_")
_GROWING = {
    *("steps", "observation.every", "observation.variance", DATES),
    *(
        f"the digest of {name}"
        for name in ("steps", "times", "values", "variances", "counts", "truth", "locations", "inputs")
    ),
}


def _qualified_name(function: object) -> str:
    function = function.tendency if isinstance(function, ODE) else function
    function = as_written(function)
    own = function if hasattr(function, "__qualname__") else type(function)
    module = str(getattr(own, "__module__", None))
    return f"{'torchdarn' if module.startswith('torchdarn.') else module}.{own.__qualname__}"  # ours may move


def _plain(value: Any) -> Any:
    """A setting as JSON. An array stands as its digest, and an object as what it holds."""
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, Tensor | np.ndarray | np.generic):
        return value.item() if value.ndim == 0 else f"array {digest(value)}"
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    held = {} if inspect.isroutine(value) else getattr(value, "__dict__", {})
    own = {name: _plain(entry) for name, entry in held.items() if not name.startswith("_")}
    if isinstance(value, Filter):  # without its defaults, to which a later release may add
        usual = vars(type(value)() if is_built_in(value) else NoFilter())
        own = {name: entry for name, entry in own.items() if name not in usual or entry != _plain(usual[name])}
        return (traits_of(value).name if is_built_in(value) else _qualified_name(value)) + f" {json.dumps(own)}"
    return _qualified_name(value) + (f" {json.dumps(own)}" if own else "")


def _settings(run: Run, observations: Observations) -> Settings:
    given, like = run.description, run.cycler.context.first_ensemble
    model, operator, filter = given.model, observations.operator, given.filter
    defaults = flatten({key: value for key, value in asdict(Config()).items() if key not in ("grid", "cases")})
    described = ("model.", "truth.", "observation.", "initial.")
    settings = {key: None if key.startswith(described) else value for key, value in defaults.items()}
    own: Settings = (
        built_in.settings_of(model)
        if isinstance(model, BuiltIn)
        else {"name": "custom", "function": _qualified_name(model)}
    )
    own |= {
        "size": run.size,
        "dt": run.cycler.dt,
        "noise": given.model_noise,
        "parameters": list(given.parameters) or None,
    }
    settings |= {f"model.{key}": value for key, value in own.items()}
    gaps = set(np.diff([0, *observations.steps]).tolist()) - {0}
    own = {"name": "custom", "function": _qualified_name(operator)}
    own = {"name": operator.kind, "stride": operator.stride} if isinstance(operator, Pointwise) else own
    own |= {"every": gaps.pop() if len(gaps) == 1 else None, "variance": observations.noise}
    settings |= {
        f"observation.{key}": value for key, value in (own | {"gross_error": observations.gross_error}).items()
    }
    settings |= {"observation.period": observations.period, "observation.likelihood": observations.likelihood}
    settings |= {"observation.bias": observations.bias, "observation.withhold": list(given.withheld) or None}
    settings |= {"smooth": given.smooth or None, "failed_share": given.failed_share}
    settings["model.parameter_noise"] = given.parameter_noise if _plain(given.parameter_noise) != 0 else None
    own = (
        {"name": traits_of(filter).name}
        if is_built_in(filter)
        else {"name": "custom", "function": _qualified_name(filter)}
    )
    settings |= {f"filter.{key}": value for key, value in (given_settings(filter) | own).items()}
    settings |= {"ensemble_size": like.shape[1], "steps": run.source.last_step, "repeats": len(like)}
    settings |= {"dtype": str(like.dtype).removeprefix("torch."), "device": str(like.device)}
    settings |= {"backend": given.backend.name, "compile": given.backend.compile, "baseline": given.plan.baseline}
    return {key: _plain(value) for key, value in settings.items()}


def _cells(run: Run, settings: Settings) -> list[Cell]:
    """Neighbours with the same settings are the repeats of one cell."""
    model, batch = run.description.model, run.cycler.batch
    lists = {f"filter.{name}": values for name, values in per_experiment(run.description.filter).items()}
    lists |= {f"model.{name}": getattr(model, name) for name in built_in.batch_sizes(model)}
    columns = {key: values.expand(batch).tolist() for key, values in lists.items()}
    rows = ({key: column[place] for key, column in columns.items()} for place in range(batch))
    groups = [(params, len(list(same))) for params, same in itertools.groupby(rows)]
    if len({str(params) for params, _ in groups}) < len(groups):
        groups = [(params | {"cell": number}, count) for number, (params, count) in enumerate(groups)]
    return [Cell(params, settings | params | {"repeats": count}) for params, count in groups]


def _identity(run: Run, observations: Observations, settings: Settings) -> Settings:
    """A function is known by what it gives for a few members, and also by its `Fingerprint`."""
    given, context, track = run.description, run.cycler.context, run.cycler.context.layout.clock.track
    arrays = {"ensemble": context.first_ensemble, "steps": observations.steps, "values": observations.values}
    arrays |= {"variances": observations.variances, "truth": given.truth, "locations": track and track.points}
    identity = {key: value for key, value in settings.items() if key not in (*FREE_KEYS, "device")}
    identity |= {f"the digest of {name}": digest(value) for name, value in arrays.items()}
    identity |= {} if given.inputs is None else {"the digest of inputs": digest(given.inputs)}
    if (model_times := context.layout.clock.model_times) is not None:
        identity["the digest of times"] = digest(model_times)
    identity |= {} if observations.counts is None else {"the digest of counts": digest(observations.counts)}
    if given.earlier is not None:
        identity["the run that it goes on from"] = digest(given.earlier.step, given.earlier.state["ensemble"])
    identity["the digest of geometry"] = digest(*defining_arrays(context.layout.geometry))
    if isinstance(observations.operator, MovingSensors):
        identity[MOVING_SENSORS] = _plain(observations.operator)
    identity[RADIUS] = getattr(context.layout.geometry, "radius", None)
    identity |= {DATES: digest_of_dates(observations), SENSOR_NAMES: digest(sensor_names(observations))}
    identity |= {"keep": sorted(given.plan.keep), "filter": _plain(given.filter)}
    if not is_built_in(given.filter):
        identity["the digest of the filter's code"] = code_digest(type(given.filter))
    assert context.forecaster is not None
    sample, model = context.first_ensemble[:1, :3], context.forecaster.model
    results = {"operator": context.operator(sample, 0.0)}
    results |= {} if model.draws_noise else {"model": model.step(sample, 0.0, run.cycler.rows[:1]) - sample}
    for name, values in results.items():  # to five digits, which another machine gives too
        weights = torch.linspace(1, 2, values.numel(), dtype=values.dtype, device=values.device)
        identity[f"the {name}'s response"] = f"{(values.flatten().abs() * weights).sum():.4e}"
    return json.loads(json.dumps(identity))


def users_functions(given: Description) -> dict[str, Any]:
    """Those that the user wrote, by name."""
    functions: dict[str, Any] = {
        "model": given.model.tendency if isinstance(given.model, ODE) else given.model,
        "operator": given.observations.operator,
        "likelihood": given.observations.likelihood,
        "model_noise": given.model_noise,
        "filter": innermost(given.filter),
    }
    found = {}
    for name, function in functions.items():
        written = as_written(function)
        is_ours = type(written).__module__.startswith("torchdarn.") and not isinstance(written, Interpolation)
        if (callable(function) or isinstance(function, Filter)) and not is_ours:
            found[name] = written
    if isinstance(given.model, ODE):
        found["substeps"] = given.model.substeps
    return found


def fingerprint_of(given: Description) -> Fingerprint:
    return take_fingerprint(users_functions(given))


def identity_of(run: Run, seed: int) -> Settings:
    observations = run.description.observations
    assert isinstance(observations, Observations)
    return _identity(run, observations, _settings(run, observations) | {"seed": seed})


def may_grow(key: str) -> bool:
    """Whether this key of the identity changes when readings are added."""
    return key in _GROWING


def draws_noise(run: Run) -> bool:
    """If so, running it again cannot tell whether its functions are the same."""
    return any(function.draws_noise for function in run.user_functions())


class _Work:
    def __init__(self, run: Run, path: Path, variables: list[str], code: Fingerprint, progress: bool | None) -> None:
        self.run, self.path, self.variables, self._code, self.progress = run, path, variables, code, progress

    def plan(self) -> list[list[int]]:
        return [list(range(self.run.cycler.batch))]

    def may_grow(self, key: str) -> bool:
        return may_grow(key)

    def extents(self, last_steps: list[int] | None = None) -> list[Extent | None]:
        return [extent_of(self.run, last_steps[0] if last_steps else None)]

    def code(self) -> Fingerprint:
        return self._code

    def replayer(self) -> Callable[[], bool] | None:
        return None if draws_noise(self.run) else self._replay

    def _replay(self) -> bool:
        """Up to the checkpoint, or to the first number that differs."""
        own = folder.find_batch(self.path, 0)
        found = [] if own is None else sorted(own.glob("checkpoint*.safetensors"), key=lambda path: len(path.name))
        if own is None or not found:
            return not (self.path / "summary.json").exists()  # then nothing has been kept yet
        (state, facts), spool = checkpoints.load(found[0]), Spool(own)
        run, kept = Run(replace(self.run.description, last_step=facts["step"])), set(spool.names("field"))
        # A user's filter may log series of its own. Those of ours may grow from one release to the next.
        diagnostics = "diagnostics.log_likelihood" if is_built_in(innermost(run.description.filter)) else "diagnostics."
        while run.done < facts["step"]:
            block = run.advance(True, lambda: run.cycler.step >= facts["step"], lambda _: None)
            for name, (first, values) in block.fields.items():
                if name.startswith((*_COMPARED_FIELDS, diagnostics)):
                    stored = spool.read(f"field.{name}", first, first + len(values)) if name in kept else None
                    if stored is None or not np.array_equal(values.double().cpu().numpy(), stored, equal_nan=True):
                        return False
        return torch.equal(run.cycler.ensemble.cpu(), state["ensemble"])

    def batch(self, experiments: list[Experiment], log: folder.OpenWriter, title: str) -> dict[str, Any]:
        output: BatchWriter = log(self.run)
        execute(self.run, output, "assimilating", self.progress)
        return output.close() | {"variables": self.variables}

    def write_fields(self, path: Path, parts: list[folder.Part]) -> None:
        ((result, spool),), given = parts, self.run.description
        assert isinstance(given.observations, Observations)
        state, facts = checkpoints.load(batch_folder(path, 0) / "checkpoint.safetensors")
        for name in set(spool.names("field")) - {"truth", "estimate"}:
            values = spool.read(f"field.{name}", 0, self.run.rows_of_field(name))
            state[f"field.{name}"] = torch.from_numpy(values).transpose(0, 1)
        if given.fields is not None:
            write_grid(path, given.fields)
        tensors, known = self.run.ending(self.variables).for_storing()
        checkpoints.save(path / _RESULT, state | tensors, known | {key: facts[key] for key in ("step", "kernels")})
        if self.run.scorer is None:
            steps, (name, times, attributes) = np.array(given.observations.steps), time_axis(given.observations)
            if hasattr(times[0], "calendar"):
                units, calendar = "days since 1970-01-01", times[0].calendar
                name, times = "time", np.asarray(netCDF4.date2num(times, units, calendar), float)
                attributes = {"units": units, "calendar": calendar}
            name, times = (name, times) if times.dtype.kind in "Mif" else ("step", steps)
            table = Table(steps, np.empty(0), None, [], times, name, attributes)
            write_analyses(path, [(table, result, spool)], [given.fields])


def run_in_folder(
    run: Run, path: Path, seed: int, variables: list[str], uncalled: Fingerprint, progress: bool | None
) -> dict[str, Tensor]:
    """Run, resume, extend or recall it in this folder. Returns its fields, and leaves it at its last step."""
    observations = run.description.observations
    assert isinstance(observations, Observations)
    if run.description.fields is not None:
        check_names(run.description.fields)
    settings = _settings(run, observations) | {"seed": seed}
    identity = _identity(run, observations, settings) | {VARIABLE_NAMES: digest(variables)}
    work = _Work(run, path, variables, with_own_state(uncalled, users_functions(run.description)), progress)
    if not folder.complete(path, identity, _cells(run, settings), Launch(), work, "logdir"):
        print(f"{path} is finished already; these are its stored results", file=sys.stderr)
    state, facts = checkpoints.load(path / _RESULT)
    run.restore(state, facts["step"])
    run.cycler.context.backend.kernels_used.update(facts["kernels"])
    like = run.cycler.ensemble
    fields = {name.removeprefix("field."): values for name, values in state.items() if name.startswith("field.")}
    return {name: values.to(like.device if name == "smoothed_step" else like) for name, values in fields.items()}
