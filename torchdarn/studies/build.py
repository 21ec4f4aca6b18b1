"""From the settings of a batch to the description of its run."""

import inspect
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdarn.config.cells import Experiment
from torchdarn.config.schema import CUSTOM, Settings, section
from torchdarn.engine.description import Description, RecordingPlan, check_ensemble, failing_share
from torchdarn.engine.on_fields import with_fields
from torchdarn.errors import InputError
from torchdarn.files import Table, read_named_array, read_table
from torchdarn.files.arrays import read_labelled_members
from torchdarn.filters.contract import Sizes, values_at_once, working_values
from torchdarn.models import built_in
from torchdarn.models.binding import ModelLike, geometry_for
from torchdarn.models.built_in import BuiltIn
from torchdarn.models.quasi_geostrophic import QuasiGeostrophic
from torchdarn.models.two_scale_lorenz import TwoScaleLorenz
from torchdarn.numerics import inputs, memory_limit
from torchdarn.numerics.backend import Backend
from torchdarn.numerics.correlated import Correlated, of_experiment
from torchdarn.numerics.covariance import Covariance, Diagonal
from torchdarn.numerics.draws import Draws
from torchdarn.numerics.fields import MEMBERS, Fields, read_fields
from torchdarn.numerics.geometry import Geometry
from torchdarn.numerics.inputs import Array, StateFunction
from torchdarn.observations import frames
from torchdarn.observations.forcing import Forcing, check_inputs
from torchdarn.observations.interpolation import Interpolation
from torchdarn.observations.operators import Pointwise
from torchdarn.observations.record import Observations, check_likelihood, from_table
from torchdarn.observations.rows import StepsOfRecord
from torchdarn.observations.selection import find_withheld, first_after, first_scored
from torchdarn.observations.sensors import Leading, MovingSensors
from torchdarn.observations.timing import timing_of_table
from torchdarn.studies import loading
from torchdarn.studies.filters import column, make_filter
from torchdarn.studies.models import Models
from torchdarn.twin.first_ensemble import DEFAULT_VARIANCE, FirstEnsemble
from torchdarn.twin.truth import Simulation, TrueSystem

_NAMES = {
    "model": "model.function",
    "operator": "observation.function",
    "noise": "observation.variance",
    "inputs": "model.inputs",
    "values": "observation.file",
    "model_noise": "model.noise",
    "parameter_noise": "model.parameter_noise",
    **{name: f"fit.{name}" for name in ("unknown", "until", "max_rounds")},
}


def read_file(settings: Settings) -> Table:
    own, accepted = section(settings, "observation"), inspect.signature(read_table).parameters
    table = read_table(Path(own["file"]).expanduser(), **{key: own[key] for key in own if key in accepted})
    if table.values.ndim != 2:
        raise InputError(f"{own['file']} holds several experiments; read it from Python, with read_observations")
    if settings["steps"] is not None and settings["steps"] < table.steps[0]:
        raise InputError(f"steps={settings['steps']} ends before the first observation, at step {table.steps[0]}")
    return table


# By file, what has been said about its fields. Every batch reads the file again.
_SAID: dict[Path, set[str]] = {}


def read_members(settings: Settings) -> tuple[Tensor | None, Fields | None, list[str] | None]:
    """Those of `initial.file`, with their fields if they are such, and the names of their variables."""
    if settings["initial.file"] is None:
        return None, None, None
    path, fields = Path(settings["initial.file"]).expanduser(), None
    if (labelled := read_labelled_members(path, "initial.file", MEMBERS)) is None:
        members, names = read_named_array(path, "initial.file")
    else:
        members, fields = read_fields(labelled, "initial.file", settings["model.parameters"] or ())
        names = frames.column_names(members) if fields is None else fields.variable_names()
        if fields is not None:
            fields = replace(fields, said=_SAID.setdefault(path.resolve(), set()))
    if members.ndim != 2:
        raise InputError(f"initial.file must hold [member, state], got shape {list(members.shape)}")
    if fields is not None and fields.is_list and settings["observation.file"] is None:
        fields = None
    if fields is not None and settings["observation.file"] is None:
        raise InputError(
            "initial.file holds fields, which need an observation.file; flatten them for a twin experiment"
        )
    return check_ensemble(np.asarray(members, np.float64), "initial.file"), fields, names


class Setup:
    """The experiments of one batch, and what they need. Nothing large is made before it is asked for."""

    def __init__(self, experiments: list[Experiment], device: torch.device) -> None:
        self.experiments, self.batch = experiments, len(experiments)
        self.cells = [experiment.cell.settings for experiment in experiments]
        self.settings = settings = self.cells[0]
        self.parameters: list[str] = settings["model.parameters"] or []
        self.models = Models(self.cells, self.parameters)
        self.given_members, self.fields, self._names = read_members(settings)
        self.given_mean = loading.array(settings, "initial.mean")
        self.members, self.size = self._shape()
        self.like = torch.zeros(1, dtype=getattr(torch, settings["dtype"]), device=device).expand(1, 1, self.size)
        self.is_twin, self.filter = settings["observation.file"] is None, make_filter(self.cells)

    def each(self, key: str) -> list[Any]:
        return [settings[key] for settings in self.cells]

    def _shape(self) -> tuple[int, int]:
        members, size = self.settings["ensemble_size"], self.models.size_of("model")
        if self.given_members is not None:
            found = self.given_members.shape[1], self.given_members.shape[2] - len(self.parameters)
            for key, wanted, actual in zip(("ensemble_size", "model.size"), (members, size), found, strict=True):
                if wanted not in (None, actual) or actual < 1:
                    rest = ", and a column for each of model.parameters" * bool(self.parameters)
                    raise InputError(f"{key}={wanted}, but initial.file holds [member, state] = {list(found)}{rest}")
            return found
        if self.given_mean is not None and self.given_mean.ndim:
            if self.given_mean.ndim > 1 or size not in (None, len(self.given_mean)):
                raise InputError(f"initial.mean must be a number or {size} of them, got {list(self.given_mean.shape)}")
            return members, len(self.given_mean)
        if size is None:
            raise InputError("model.size is needed: the number of state variables")
        return members, size

    @cached_property
    def _table(self) -> Table:
        return read_file(self.settings)

    @cached_property
    def _forcing(self) -> Forcing:
        if (given := self.settings["model.inputs"]) is None:
            return Forcing()
        if self.is_twin:
            return check_inputs(given, "model.inputs")
        times, timing = timing_of_table(self._table, section(self.settings, "observation"))
        return check_inputs(given, "model.inputs", StepsOfRecord(0, self._table.steps.tolist(), times, timing))

    def _parameter_values(self, key: str, model: ModelLike) -> Tensor | None:
        """[batch, parameter]: from the key, or else the built-in model's own."""
        if not self.parameters:
            return None
        if isinstance(model, BuiltIn) and self.settings[key] is None:
            built_in.check_estimated(model, self.parameters, "model.parameters")
        own = [getattr(model, name) for name in self.parameters] if self.settings[key] is None else self.settings[key]
        columns = [inputs.as_tensor(value, key).expand(self.batch) for value in own]
        return torch.stack(columns, dim=1).to(self.like.device)

    @cached_property
    def _prior(self) -> FirstEnsemble:
        settings = self.settings
        variance, near_truth = loading.array(settings, "initial.variance"), settings["initial.near_truth"]
        places = None
        if settings["initial.length"] is not None:
            places = geometry_for(self.models.made("model"), self.size, self._geometry)
        means = variances = None
        if self.given_members is None or near_truth:
            means = self._parameter_values("initial.parameters", self.models.made("model"))
            variances = loading.array(settings, "initial.parameter_variance")
        return FirstEnsemble(
            self.members,
            self.like,
            self.given_mean,
            self._correlated(DEFAULT_VARIANCE if variance is None else variance, "initial.length"),
            near_truth,
            means,
            variances,
            "initial.variance",
            places,
        )

    @cached_property
    def _nature(self) -> TrueSystem | None:
        """A user's model on real data has none: the first ensemble stands in for its climatology."""
        settings = self.settings
        if settings["model.name"] == CUSTOM and not self.is_twin:
            return None
        believed, model = self.models.made("model"), self.models.made("truth")
        true = self.models.cells_of("truth")[0]
        start = self._prior if self.given_members is None else self.given_members[..., : self.size]
        parameters = self._parameter_values("truth.parameters", model)
        like = self.like[..., :1].expand(1, 1, self.models.size_of("truth") or self.size)
        running = self._model_noise("truth"), true["truth.spin_up"], true["truth.dt"]
        name = "model.function" if settings["truth.function"] is None else "truth.function"
        nature = TrueSystem(model, like, *running, start, parameters, settings["backend"], name, self._forcing.rows)
        nature = replace(nature, geometry=self._geometry)
        return nature.behind(believed, self.size, settings["model.dt"], "truth.model")

    def _correlated(self, variances: Any, key: str) -> Any:
        """The `variances`, correlated over the length of this key if it is set."""
        if (length := self.settings[key]) is None:
            return variances
        if isinstance(variances, Tensor) and variances.ndim > 1:
            raise InputError(f"{key} needs a variance or a vector of them, not a matrix")
        variances = (
            variances.diagonal()[:, None] if isinstance(variances, Diagonal) else inputs.as_tensor(variances, key)
        )
        return Correlated(variances, length, shape=self.settings["correlation_shape"] or "exponential")

    def _model_noise(self, group: str) -> Array | Correlated:
        variances = [settings[f"{group}.noise"] for settings in self.models.cells_of(group)]
        if len(set(variances)) == 1:
            return self._correlated(variances[0], "model.noise_length")
        each = Diagonal.of(torch.tensor(variances, dtype=torch.float64)[:, None])
        return (
            self._correlated(each, "model.noise_length")
            if self.settings["model.noise_length"]
            else each.variances[:, None]
        )

    def _noise(self, key: str) -> Covariance | Correlated | Tensor | None:
        if isinstance(self.settings[key], int | float):
            return self._correlated(
                Diagonal.of(self.like.new_tensor(column(self.cells, key)).reshape(-1, 1)), "observation.noise_length"
            )
        return self._correlated(loading.array(self.settings, key), "observation.noise_length")

    def _operator(self) -> StateFunction:
        name = self.settings["observation.name"]
        model = self.models.made("model") if name in ("interpolated", "slow") else None
        if name == "interpolated":
            own = built_in.geometry_of(model) if isinstance(model, QuasiGeostrophic) else Geometry.ring(self.size)
            has_grid = self.fields is not None and self.fields.has_geometry
            return Interpolation(self._geometry or (None if has_grid else own))
        if name == "slow" and isinstance(model, TwoScaleLorenz):
            return Leading(model.slow, self.settings["observation.stride"])
        if name == "moving":
            return MovingSensors(
                **{k: v for k, v in section(self.settings, "observation").items() if k in ("count", "seed")}
            )
        if name == CUSTOM:
            return loading.state_function(self.settings, "observation")
        return Pointwise(name, self.settings["observation.stride"])

    def _observations(self) -> tuple[Observations | Simulation, Covariance | Correlated | Tensor | None]:
        """With the R that the filter assumes, unless they hold it themselves."""
        settings, noise = self.settings, self._noise("observation.variance")
        assumed = (
            noise if settings["observation.assumed_variance"] is None else self._noise("observation.assumed_variance")
        )
        options: dict[str, Any] = {
            key: settings[f"observation.{key}"] for key in ("gross_error", "period", "likelihood")
        }
        options["locations"] = loading.array(settings, "observation.locations", allow_nan=True)
        if options["likelihood"] is not None:
            options["likelihood"] = loading.function(settings, "observation.likelihood")
            check_likelihood(options["likelihood"], **{"observation.period": options["period"]})
        if self.is_twin:
            assert self._nature is not None and noise is not None
            every = self.each("observation.every")
            return Simulation(self._nature, self._operator(), noise, every, settings["steps"], **options), assumed
        table, each_time = self._table, isinstance(assumed, Tensor) and assumed.ndim == 3
        options |= {"bias": loading.array(settings, "observation.bias")}
        options["noise"] = assumed if each_time else None if options["likelihood"] else 1.0
        if settings["fit.unknown"] and not options["likelihood"]:  # a fit reads the guess's form from the observations
            options["noise"], assumed = assumed.diagonal()[0, 0] if isinstance(assumed, Diagonal) else assumed, None
            if isinstance(options["noise"], Correlated):
                options["noise"] = of_experiment(options["noise"], 0)
        return from_table(
            table, section(settings, "observation"), self._operator(), **options
        ), None if each_time else assumed

    @cached_property
    def _geometry(self) -> Geometry | None:
        coordinates, radius = (
            loading.array(self.settings, "model.coordinates", allow_nan=True),
            self.settings["model.radius"],
        )
        if coordinates is None and self.settings["model.period"] is not None:
            raise InputError("model.period needs model.coordinates")
        if coordinates is None or radius is None:
            return None if coordinates is None else Geometry(coordinates, self.settings["model.period"])
        if coordinates.shape[1:] != (2,):
            raise InputError(
                "with model.radius, model.coordinates must be a latitude and a longitude for each variable"
            )
        return Geometry.sphere(coordinates[:, 0], coordinates[:, 1], radius)

    def variable_names(self) -> list[str]:
        names = self.settings["model.variables"] or (self._names or [])[: self.size]
        names = (names or [f"x{index}" for index in range(self.size)]) + self.parameters
        if not len(names) == len(set(names)) == self.size + len(self.parameters):
            raise InputError(
                f"model.variables must be {self.size} different names, got {self.settings['model.variables'] or names}"
            )
        return names

    def _first_scored(self) -> int:
        """By default the first observation time after a fit's training period, or after the burn-in."""
        settings, steps, times = self.settings, self._table.steps.tolist(), self._table.times
        steps = [step for step in steps if step <= (settings["steps"] or step)]
        if (since := settings["observation.score_since"]) is not None:
            return first_scored(steps, times[: len(steps)], since, "observation.score_since", self._table.utc_offsets)
        if settings["fit.until"] is not None:
            return first_after(steps, times[: len(steps)], settings["fit.until"], "fit.until", self._table.utc_offsets)
        return first_after(steps, times[: len(steps)], settings["burn_in"] or None, "burn_in")

    def description(self) -> Description:
        settings, nature = self.settings, self._nature
        drawn = self.given_members is None or settings["initial.near_truth"]
        assumed = (
            "observation.variance"
            if settings["observation.assumed_variance"] is None
            else "observation.assumed_variance"
        )
        traced = settings["log.trace_steps"]
        plan = RecordingPlan(
            keep=frozenset() if self.is_twin else frozenset({"analysis", *["predicted"] * settings["diagnostics"]}),
            diagnostics=settings["diagnostics"],
            baseline=settings["baseline"],
            burn_in=settings["burn_in"],
            trace_steps=() if traced is None and not settings["log.tensorboard"] else traced,
        )
        (observations, noise), withheld = self._observations(), []
        if isinstance(observations, Observations):
            withheld = find_withheld(observations, settings["observation.withhold"], "observation.withhold")
            plan = replace(plan, first_scored=self._first_scored())
        description = Description(
            model=self.models.made("model"),
            ensemble=self._prior if drawn else self.given_members.to(self.like).repeat(self.batch, 1, 1),  # type: ignore[union-attr]
            observations=observations,
            filter=self.filter,
            draws=Draws.seeded(self.each("seed"), [one.repeat for one in self.experiments], self.like.device),
            backend=Backend(settings["backend"], self.like.device, settings["compile"], self.batch),
            model_noise=self._model_noise("model"),
            parameter_noise=settings["model.parameter_noise"] or 0.0,
            inputs=self._forcing.rows,
            input_labels=self._forcing.labels,
            failed_share=failing_share(settings["failed_members"] or "stop", settings["failed_share"] or 0.5),
            smooth=settings["smooth"] or False,
            assumed_noise=noise,
            withheld=withheld,
            dt=settings["model.dt"],
            geometry=self._geometry,
            parameters=self.parameters,
            climatology=(lambda: None) if nature is None else nature.climatology,
            last_step=settings["steps"],
            plan=plan,
            names=_NAMES | {"assumed_noise": assumed},
        )
        return with_fields(description, self.fields)

    def _sizes(self) -> tuple[int, int, int]:
        """Members, variables and sensors, the last as far as they are known without calling a user's operator."""
        if self.settings["observation.name"] == "moving" and isinstance(sensors := self._operator(), MovingSensors):
            return self.members, self.size, min(sensors.count, self.size)
        custom = self.settings["observation.name"] in (CUSTOM, "interpolated")
        return self.members, self.size, self.size if custom else -(-self.size // self.settings["observation.stride"])

    def values_at_once(self) -> int:
        return self.batch * values_at_once(self.filter, Sizes(*self._sizes()))

    def bytes_each(self) -> int:
        values = working_values(self.filter, Sizes(*self._sizes()))
        hidden = max((self.models.size_of("truth") or 0) - self.size, 0)  # the truth's further variables
        return (values + 6 * self.members * self.size + 1000 * hidden + 10_000) * self.like.element_size()

    def largest_batch(self, limit: float) -> int:
        """How many of these experiments fit in `limit` bytes at once. Refuses if not even one does."""
        values = self.bytes_each() / self.like.element_size()
        memory_limit.require(values, self.like, memory_limit.ADVICE + ", or raise memory_gb", limit)
        return int(limit // self.bytes_each())
