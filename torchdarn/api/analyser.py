"""One analysis at a time, for a model that runs elsewhere."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from torchdarn.api.arguments import check_lag, describe_run
from torchdarn.api.start import order_of_columns
from torchdarn.engine.build import track_of
from torchdarn.engine.description import check_ensemble, failing_share
from torchdarn.engine.run import Run
from torchdarn.engine.sensor_noise import with_noise_placed
from torchdarn.engine.smoother import Smoothed
from torchdarn.engine.sources import Stretch
from torchdarn.errors import InputError
from torchdarn.filters.contract import Filter, innermost, traits_of
from torchdarn.inspection.fingerprint import Fingerprint
from torchdarn.inspection.reach import Walk
from torchdarn.models.binding import ModelLike
from torchdarn.numerics import labels
from torchdarn.numerics.correlated import Correlated
from torchdarn.numerics.geometry import Geometry
from torchdarn.numerics.inputs import Array, StateFunction, as_tensor
from torchdarn.numerics.labels import Labelled
from torchdarn.numerics.member_axes import refuse_unless_flat
from torchdarn.observations import by_sensor, frames
from torchdarn.observations.forcing import Forcing, check_inputs
from torchdarn.observations.likelihood import Likelihood
from torchdarn.observations.moments import holds_dates
from torchdarn.observations.record import Observations, schedule_of, sensor_names
from torchdarn.process.call import short_call
from torchdarn.recording.recorder import Recorder
from torchdarn.store import checkpoints


def _keeps_state(run: Run) -> bool:
    """If so, a function changes with each analysis, and that is no edit."""
    return any(function.keeps_state for function in run.user_functions())


class Analyser:
    """Takes a forecast ensemble and one observation, and gives the analysis ensemble.

    It remembers what the filter learns between calls; `save` and `load` carry that to another process. The arguments
    are those of `Observations` and `assimilate`. IEnKS needs `model`, and GuardedMAP iterates only if it has it.
    EKF and Var4D need it too. Given one, they, Var3D and OptimalInterpolation forecast their own state after the first
    call; without, the last two take the members' mean. ParticleFilter leaves the members' `weights`, `[batch, member]`,
    and needs their forecasts back in the same order.

    If you edit the operator, the model, the filter or an array of inputs between two calls, the next call uses them as
    they then are. A file that one of your functions reads is not watched.

    After an analysis it has `status`, `failures` and `diagnostics`, for each experiment. With `smooth`, `smoothed`
    has the `steps` of this and the last `smooth` analyses, and their `mean` and `spread`, `[batch, time, state]`.

    >>> import torchdarn as td
    >>> analyser = td.Analyser(td.ETKF(), operator=lambda x: x, noise=2.0)
    >>> float(analyser.analyse([[-1.0], [1.0]], [2.0]).mean().round(9))
    1.0
    """

    def __init__(
        self,
        filter: Filter,
        operator: StateFunction,
        noise: Array | Correlated | None = None,
        *,
        locations: Array | None = None,
        gross_error: float | None = None,
        geometry: Geometry | None = None,
        model: ModelLike | None = None,
        dt: float = 1.0,
        seed: int = 0,
        period: float | Sequence[float | None] | None = None,
        likelihood: Likelihood | None = None,
        inputs: Array | str | os.PathLike[str] | None = None,
        parameters: int | Sequence[str] = 0,
        failed_members: Literal["stop", "replace"] = "stop",
        failed_share: float = 0.5,
        smooth: int = 0,
    ) -> None:
        if smooth is True:
            raise InputError("smooth must be a lag in Analyser, which does not know how long the record is")
        self._inputs = inputs
        self._options: dict[str, Any] = {
            "parameters": parameters,
            **self._read_inputs(),
            "failed_share": failing_share(failed_members, failed_share),
            "smooth": check_lag(smooth),
        }
        self._filter, self._model, self._dt = filter, model, dt
        self._sensors: dict[str, Any] = {
            "operator": operator,
            "noise": noise,
            "locations": locations,
            "gross_error": gross_error,
            "period": period,
            "likelihood": likelihood,
        }
        self._geometry, self._seed = geometry, seed
        self._run: Run | None = None
        self._objects: Fingerprint | None = None  # of the user's, as the run knows them
        self._loaded: dict[str, Tensor] | None = None
        self._step: int | None = None
        self._sensor_names: list[str] | None = None  # in the order of its own operator, once a call has named them
        self._variable_names: list[str] | None = None
        self.diagnostics: dict[str, Tensor] = {}  # of the last analysis, each [batch]
        self.status: list[str] = []
        self.failures: list[str | None] = []
        self.smoothed: Smoothed | None = None
        self.weights: Tensor | None = None

    def _read_inputs(self) -> dict[str, Any]:
        forcing = Forcing() if self._inputs is None else check_inputs(self._inputs, "inputs", may_differ=True)
        return {"inputs": forcing.rows, "input_labels": forcing.labels}

    def _start_run(self, members: Tensor, observations: Observations) -> Run:
        if not isinstance(self._inputs, str | os.PathLike):  # the user may have filled in an array since
            self._options |= self._read_inputs()
        first = members if self._loaded is None else self._loaded["first_ensemble"].to(members)
        given = self._model, first, observations, self._filter, self._seed, self._dt, self._geometry
        run = Run(describe_run(*given, variables=self._variable_names, runs_model=False, **self._options))
        if self._loaded is not None:
            run.cycler.restore(self._loaded, self._step or 0, same_sensors=False)
        return run

    def _look_at_objects(self, observations: Observations) -> Fingerprint | None:
        """None if they are too large to look at."""
        objects = {"operator": observations.operator, "likelihood": observations.likelihood, "inputs": self._inputs}
        walk = Walk(objects | {"model": self._model, "filter": self._filter}, quick=True)
        return None if walk.is_cut_short else walk.found

    def _is_out_of_date(self, run: Run, observations: Observations) -> bool:
        """A run keeps what it has found out about the user's objects, such as where a sensor is."""
        if observations.operator is not run.description.observations.operator or self._objects is None:
            return True
        now = self._look_at_objects(observations)
        return now is None or bool(self._objects.changed_parts(now))

    def _in_usual_order(self, ensemble: Any) -> tuple[Tensor, list[int] | None]:
        """The members with their variables as the first call had them, and the places that those were taken from."""
        refuse_unless_flat(ensemble, "ensemble")
        members = as_tensor(ensemble, "ensemble", allow_nan=True)
        if (columns := frames.column_names(ensemble)) is None:
            return members, None
        if self._variable_names is None:
            self._variable_names = [columns[at] for at in order_of_columns(columns, None, self._options["parameters"])]
        places = labels.Names("variables", self._variable_names).places_in(columns, "ensemble")
        if places is not None and len(places) < len(columns):
            raise InputError(f"ensemble must keep its variables, {labels.listed(self._variable_names)}")
        return members if places is None else members[..., places], places

    def _usual_sensors(self, values: Labelled, call: dict[str, Any]) -> tuple[list[str] | None, list[int] | None]:
        """The names of this call's sensors, and the place of each among the values unless they count as they come."""
        found = values.axes[-1]
        names = None if found is None or holds_dates(found) else [str(label) for label in found]
        if "operator" in call or ("locations" in call and set(names or ()) != set(self._sensor_names or ())):
            return names, None
        if self._sensor_names is None:
            return names, None
        places = labels.Names("sensors", self._sensor_names).places_in(found, "values", partly=True)
        if places is None:
            return self._sensor_names if len(self._sensor_names) == values.values.shape[-1] else names, None
        spelled_alike = labels.respelled(names or (), self._sensor_names)
        if unknown := [name for name in spelled_alike if name not in self._sensor_names]:
            raise InputError(
                f"values has the unknown {labels.listed(unknown)}; the sensors are "
                f"{labels.listed(self._sensor_names)}. For other sensors, give the call an operator"
            )
        return self._sensor_names, places

    def _observations(self, step: int, values: Any, variances: Any, call: dict[str, Any]) -> Observations:
        """One time's record. Labelled values are put in the order of the first call that had any."""
        given = Labelled.of(values, "values") if labels.is_labelled(values) else Labelled(values, [None])
        given = Labelled(torch.atleast_1d(as_tensor(given.values, "values", allow_nan=True)), given.axes or [None])
        names, places = self._usual_sensors(given, call)
        if places is not None:
            arguments = {name: value for name, value in call.items() if np.ndim(getattr(value, "variance", value))}
            if unclear := by_sensor.unlabelled_among(**arguments):
                raise by_sensor.refuse_two_orders(unclear, list(given.axes[-1]), names or [])
        readings = given.taken(places, -1).values
        if labels.is_labelled(variances):
            sensors = labels.Names("sensors", names) if names else labels.Names.unnamed("sensors", readings.shape[-1])
            variances = sensors.vector(variances, "variances", fill=np.nan)
        elif variances is not None and places is not None:
            variances = labels.take(as_tensor(variances, "variances", allow_nan=True), places, -1)
        if variances is not None:
            variances = torch.atleast_1d(as_tensor(variances, "variances", allow_nan=True)).unsqueeze(-2)
        return Observations([step], readings.unsqueeze(-2), variances=variances, sensors=names, **self._sensors | call)

    @short_call
    @torch.no_grad()
    def analyse(
        self,
        ensemble: Array,
        values: Array,
        *,
        step: int | None = None,
        variances: Array | None = None,
        noise: Array | Correlated | None = None,
        locations: Array | None = None,
        operator: StateFunction | None = None,
    ) -> Tensor | np.ndarray:
        """The analysis of `ensemble` ([batch,] member, state) given `values` ([batch,] sensor; NaN if missing).

        It is a tensor if the ensemble is one, and else a NumPy array. `step` keys the random draws, and is by default
        one more than at the last call. An experiment that diverges is NaN, and marked in `status`; when all have, this
        raises FloatingPointError. `noise`, `locations` and `operator` hold for this call, so the sensors may change
        from one call to the next, in number too.

        Labelled values and columns of the ensemble are matched by name to those of the first call that had any, and a
        sensor that is left out is missing. The analysis has its columns as the `ensemble` has them.
        """
        step = (self._step or 0) + 1 if step is None else step
        if self._step is not None and step <= self._step:
            raise InputError(
                f"step must increase: got {step} after {self._step}. Give all readings of one step in one call, with "
                "an operator that gives them all. For a late reading, load a checkpoint from before it and go on again"
            )
        named: dict[str, Any] = {"noise": noise, "locations": locations, "operator": operator}
        call = {name: value for name, value in named.items() if value is not None}
        observations = self._observations(step, values, variances, call)
        given, columns = self._in_usual_order(ensemble)
        replaces = self._options["failed_share"] is not None
        if self._run is not None and self._is_out_of_date(self._run, observations):
            self._loaded = self._state(self._run)
            self._run = None
        if self._run is None:
            # What is NaN now only has to be finite, to try the operator on.
            filled = (
                given.where(given.isfinite(), given.nanmean(-2, keepdim=True).nan_to_num()) if given.ndim > 1 else given
            )
            self._run = self._start_run(check_ensemble(filled if replaces or self._loaded else given), observations)
            self._objects = None
        cycler, like = self._run.cycler, self._run.cycler.context.first_ensemble
        if given.shape not in (like.shape, like.shape[1:]):
            raise InputError(f"ensemble must keep its shape {list(like.shape)}, got {list(given.shape)}")
        live = as_tensor(given.expand_as(like)[cycler.rows], "ensemble", like=like, allow_nan=replaces)
        cycler.hand_in(live, self._step, step)
        layout = cycler.context.layout
        layout.clock.track = track_of(observations, layout.geometry)
        placed = with_noise_placed(observations, layout)
        by_correlation = traits_of(innermost(self._filter)).whitens_by_correlation
        schedule = schedule_of(placed, cycler.context.operator, like, by_correlation=by_correlation)
        stretch = Stretch(schedule, range(1), step)
        recorder = Recorder(self._run.description, cycler, stretch)
        cycler.run(stretch.schedule, stretch.times, step, recorder)
        self._step = step
        if self._objects is None or _keeps_state(self._run):
            self._objects = self._look_at_objects(observations)
        if operator is None and self._sensor_names is None:
            self._sensor_names = sensor_names(observations)
        self.diagnostics = {name: table[:, 0] for name, table in recorder.tables([step]).items()}
        self.status = ["ok" if at < 0 else "diverged" for at in cycler.diverged_at.tolist()]
        self.failures = [cycler.failures.sentence(row) for row in range(cycler.batch)]
        self.weights = None if cycler.belief is None else cycler.whole_estimate().weights
        if cycler.smoother is not None:
            self.smoothed = Smoothed.join(
                [*filter(None, [cycler.smoother.take_finished(last=False)]), cycler.smoother.estimates()]
            )
        if "ok" not in self.status:
            reason = "".join(f": {note}" for note in self.failures[:1] if note)
            last = int(cycler.diverged_at.max())
            raise FloatingPointError(f"every experiment has diverged; the analysis overflowed at step {last}{reason}")
        result = cycler.whole_ensemble()
        result = result[0] if given.ndim == 2 and len(result) == 1 else result
        if columns is not None:
            result = result[..., np.argsort(columns).tolist()]
        return result if isinstance(ensemble, Tensor) else np.asarray(result)

    @staticmethod
    def _state(run: Run) -> dict[str, Tensor]:
        return run.cycler.state() | {"first_ensemble": run.cycler.to_model_space(run.cycler.context.first_ensemble)}

    def _identity(self) -> dict[str, object]:
        return {"filter": type(self._filter).__name__, "seed": self._seed}

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a checkpoint. The file must be new, or an earlier checkpoint."""
        if self._run is None:
            raise InputError("there is nothing to save before the first analysis")
        if Path(path).exists():
            checkpoints.load(Path(path))
        tensors = self._state(self._run)
        facts = {"step": self._step, "sensors": self._sensor_names, "variables": self._variable_names}
        checkpoints.save(Path(path), tensors, self._identity() | facts)

    def load(self, path: str | os.PathLike[str]) -> None:
        """Go on from a checkpoint written with the same filter and seed."""
        tensors, facts = checkpoints.load(Path(path))
        for key, value in self._identity().items():
            if facts.get(key) != value:
                raise InputError(f"{path} was saved with {key}={facts.get(key)}, not {value}")
        self._loaded, self._run, self._step = tensors, None, facts["step"]
        self._sensor_names = facts.get("sensors")
        self._variable_names = facts.get("variables")
