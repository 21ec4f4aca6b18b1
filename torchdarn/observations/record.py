"""The observations that a user hands over."""

import copy
import os
from collections.abc import Mapping, Sequence
from datetime import date, timedelta
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchdarn.errors import InputError
from torchdarn.files.limits import LAST_STEP
from torchdarn.numerics import inputs, labels
from torchdarn.numerics.correlated import Correlated, count_experiments
from torchdarn.numerics.covariance import Climatology, Covariance, Dense, as_covariance, check_covariance
from torchdarn.numerics.inputs import Array, StateFunction
from torchdarn.numerics.locations import with_names
from torchdarn.observations import by_sensor, frames
from torchdarn.observations.likelihood import Likelihood
from torchdarn.observations.moments import Moments, holds_dates, plain_times
from torchdarn.observations.operators import Operator
from torchdarn.observations.ordering import put_in_order
from torchdarn.observations.rows import counts_rows
from torchdarn.observations.schedule import Errors, Schedule
from torchdarn.observations.timing import Timing, read_times, timing_of_table, to_steps
from torchdarn.process.call import short_call

if TYPE_CHECKING:
    from torchdarn.files import Table


def _check_steps(steps: Array) -> list[int]:
    tensor = inputs.as_tensor(steps, "steps")
    if tensor.ndim != 1 or len(tensor) == 0:
        raise InputError(f"steps must be a list of at least one step, got shape {list(tensor.shape)}")
    # A lone step may be Analyser's, which runs no model up to it, and so may be as large as a timestamp.
    if len(tensor) > 1 and tensor.max().item() > LAST_STEP:
        raise InputError(
            f"steps reach {tensor.max().item():,.0f}, over the limit of {LAST_STEP:,}; "
            "count steps of the model from the first ensemble, and keep dates in times"
        )
    inputs.count(tensor, "steps", low=0, high=2**53)
    return [int(step) for step in tensor.tolist()]


def check_period(period: Any, like: Tensor, sensors: int | None = None) -> Tensor | None:
    """[sensor], with 0 where a sensor does not wrap."""
    if period is None:
        return None
    sensors, listed = sensors or like.shape[-1], np.ndim(period) > 0
    lengths = inputs.as_tensor(
        [np.nan if one is None else one for one in period] if listed else period, "period", like, True
    )
    if lengths.shape not in ((), (sensors,)) or (lengths <= 0).any():
        raise InputError(f"period must be a positive number, or {sensors} of them (or None), got {period}")
    return lengths.nan_to_num(0).expand(sensors)


def check_likelihood(likelihood: object, **others: object) -> None:
    if likelihood is not None and not callable(likelihood):
        raise InputError(f"likelihood must be a function from H(x) to a torch distribution, got {likelihood!r}")
    for name in (name for name, value in others.items() if value is not None and likelihood is not None):
        raise InputError(f"likelihood says all about the errors; leave {name} out")


class Observations:
    """Observations y = H(x) + noise at some steps of the model.

    Args:
        steps: whole numbers, in any order. The first ensemble is at step 0, which may be observed too. With
            `step_length` they are dates or model times. By default the index of the values. A sensor's readings at
            one step are all used, as their mean.
        values: `[time, sensor]` or `[batch, time, sensor]`. NaN marks what is missing. A pandas or xarray object gives
            its times and its sensors' names too, and may come as the first argument.
        operator: H, a function from `[..., state]` to `[..., sensor]`, or a `Pointwise`.
        noise: the error covariance R: a variance, one for each sensor, a matrix, `[time, sensor, sensor]`,
            or `Correlated`. It may be singular, as with a sensor that has no error.
        variances: a variance for each single observation, shaped like `values`; `noise` stands in where it is NaN.
        locations: the sensors' coordinates, `[sensor, dimension]`, or `[time, sensor, dimension]` if they move. An
            operator with an argument `locations` gets those of its time. By default each is put at the variable that
            it senses most.
        gross_error: drop observations whose innovation is over this many standard deviations.
        sensors, times: labels, for the result. `sensors` that are columns of the values choose them, in that order.
            An argument with an entry for each sensor is matched by name if it is a pandas or xarray object or a dict.
        step_length: the length of a model step: a duration such as "6h" for dates, a number for model times.
        start: the time of step 0. By default the first date, or model time 0. It is in the dates' own zone.
        period: of angles and phases, such as 360: a number, or one for each sensor with None where it does not wrap.
        likelihood: in place of `noise`: a function from H(x) to a torch distribution of y, such as
            `torch.distributions.Poisson`. `GuardedMAP` takes it.
        bias: what the sensors read above H(x): a number, one for each sensor, or `[batch, sensor]`.
        snap: move each time to its nearest step, where it would be refused for falling between two.
        irregular: the `steps` are any times, and each interval is one step. A model's argument `dt` gets its length, an
            `ODE` takes as many steps as it needs, and `model_noise` is for a unit of time, or a function of `dt`. For
            dates, `step_length` is that unit.

    >>> Observations(steps=[2, 5], values=[[1.0], [float("nan")]], operator=lambda x: x[..., :1], noise=0.5).steps
    [2, 5]
    """

    # Those of a file's times, and of the twin experiment that made the observations.
    _time_name = "time"
    _time_attributes: dict[str, object] | None = None
    _climatology: Climatology | None = None
    _timing = Timing()
    _moments: Moments | None = None  # the time of each row, with its zone or its calendar
    _unlabelled: tuple[str, ...] = ()  # the arguments that gave their sensors by position
    bias: Tensor | None = None
    counts: Tensor | None = None  # shaped like the values, if some are means of several readings

    @short_call
    def __init__(
        self,
        steps: Array | None = None,
        values: Array | None = None,
        operator: StateFunction | None = None,
        noise: Array | Correlated | None = None,
        *,
        variances: Array | None = None,
        locations: Array | None = None,
        gross_error: float | None = None,
        sensors: Sequence[str] | None = None,
        times: Array | None = None,
        step_length: float | str | timedelta | np.timedelta64 | None = None,
        start: float | str | date | np.datetime64 | None = None,
        period: float | Sequence[float | None] | None = None,
        likelihood: Likelihood | None = None,
        bias: Array | None = None,
        snap: bool = False,
        irregular: bool = False,
    ) -> None:
        if values is None and labels.is_labelled(steps):
            values = steps
            steps = None
        if values is None or callable(values):
            raise InputError("values are needed. After a DataFrame, name the other arguments: operator=..., noise=...")
        is_timed = step_length is not None or irregular
        # With steps given, an xarray's axes count by their order, as any array's do.
        by_name = steps is None or is_timed
        frame = frames.unpack(values, by_name)
        if (steps := frame.times if steps is None else steps) is None:
            raise InputError("steps are needed, unless the values are a pandas or xarray object with an index")
        index = steps if is_timed or frame.times is None else frame.times
        row_labels = index if frame.times is None or counts_rows(frame.times) else frame.times
        if is_timed:
            self._moments = read_times(steps)
            steps, self._timing = to_steps(self._moments, step_length, start, snap, irregular)
        elif start is not None or snap:
            raise InputError(f"{'snap' if snap else 'start'} needs step_length")
        elif times is not None or holds_dates(index):
            self._moments = Moments.of(index if times is None else times)
        if times is None and (is_timed or holds_dates(index)):
            times = plain_times(index)
        self.steps = _check_steps(steps)
        self.values = inputs.as_tensor(frame.values, "values", allow_nan=True)
        if self.values.shape == (len(self.steps),):  # one sensor
            self.values = self.values[:, None]
        if self.values.ndim not in (2, 3) or self.values.shape[-2] != len(self.steps) or self.values.numel() == 0:
            count = len(self.steps)
            raise InputError(
                f"values must have shape [{count}, sensor] or [batch, {count}, sensor], a row for each of the "
                f"{count} steps; got {list(self.values.shape)}"
            )
        if not callable(operator):
            raise InputError(f"operator must be callable, got {type(operator).__name__}")
        self.operator = operator
        self.times = times
        former = self._name_sensors(frame.sensors, sensors)
        self._unlabelled = by_sensor.unlabelled_among(noise=noise, bias=bias, period=period, locations=locations)
        if any(map(labels.is_labelled, (noise, bias, period, locations, variances))) or isinstance(noise, Correlated):
            names = labels.Names.unnamed("sensors", self.values.shape[-1])
            if (known := sensor_names(self)) is not None:
                names = labels.Names("sensors", known, former)
            matcher = by_sensor.Matcher(names, row_labels)
            noise = matcher.noise(noise)
            variances = matcher.variances(variances, by_name)
            period = matcher.period(period)
            bias = names.vector(bias, "bias")
            locations = matcher.locations(locations)
        self.locations = locations
        self.gross_error = None if gross_error is None else float(inputs.setting(gross_error, "gross_error"))
        self.noise = None if noise is None else self._check_noise(noise)
        self.variances = None if variances is None else self._check_variances(variances)
        self.period, self.likelihood = period, likelihood
        check_likelihood(likelihood, noise=noise, variances=variances, period=period, bias=bias)
        self.bias = None if bias is None else self._check_bias(bias)
        unknown = self.variances is None or (self.variances.isnan() & ~self.values.isnan()).any()
        if self.noise is None and likelihood is None and unknown:
            raise InputError("noise is needed: it is the error variance of every observation that has none of its own")
        if self._moments is not None and len(self._moments) != len(self.steps):
            self._moments = None
        rows = put_in_order(self, check_period(period, self.values))
        if rows is not None and self._moments is not None:
            self._moments = self._moments.take(rows)

    def _name_sensors(self, columns: list[str] | None, sensors: Sequence[str] | None) -> list[str]:
        """Choose the columns that `sensors` names, or else rename them. Returns the names that they then had."""
        self.sensors = columns if sensors is None else sensors
        if sensors is None or columns is None:
            return []
        places = labels.chosen_columns(columns, [str(name) for name in sensors], "sensors", "values")
        if places is None:
            return columns
        self.values = self.values[..., places]
        return []

    def _check_noise(self, noise: Array | Correlated) -> Tensor | Correlated:
        if isinstance(noise, Correlated):
            if (shape := noise.variance.shape)[-1:] not in ((), self.values.shape[-1:]) and shape[1:] != (1,):
                raise InputError(f"noise must have one variance or {self.values.shape[-1]}, got {shape[-1]}")
            return noise
        tensor, sensors = inputs.as_tensor(noise, "noise"), self.values.shape[-1]
        if tensor.ndim < 3:
            as_covariance(tensor, "noise", sensors, self.values, definite=False)
            return check_covariance(tensor, "noise", definite=False)
        if tensor.shape != (len(self.steps), sensors, sensors):
            wanted = [len(self.steps), sensors, sensors]
            raise InputError(f"noise for each time must have shape {wanted}, got {list(tensor.shape)}")
        return torch.stack(
            [check_covariance(matrix, f"noise[{time}]", definite=False) for time, matrix in enumerate(tensor)]
        )

    def _check_bias(self, bias: Array) -> Tensor:
        tensor, sensors = inputs.as_tensor(bias, "bias"), self.values.shape[-1]
        if tensor.shape not in ((), (sensors,)) and (tensor.shape[1:] not in ((1,), (sensors,)) or not len(tensor)):
            raise InputError(
                f"bias must be a number, or have shape [{sensors}] or [batch, {sensors}]; got {list(tensor.shape)}"
            )
        return tensor

    def __repr__(self) -> str:
        count, sensors = self.values.shape[-2:]
        batch, missing = f"batch={len(self.values)}, " * (self.values.ndim == 3), int(self.values.isnan().sum())
        return f"Observations({batch}times={count}, sensors={sensors}, missing={missing}, last step={self.steps[-1]})"

    def _check_variances(self, variances: Array) -> Tensor:
        tensor = inputs.as_tensor(variances, "variances", like=self.values, allow_nan=True)
        if tensor.shape not in (self.values.shape, self.values.shape[-2:]):
            raise InputError(
                f"variances must be shaped like values, {list(self.values.shape)}; got {list(tensor.shape)}"
            )
        if ((tensor <= 0) & ~self.values.isnan()).any():
            raise InputError("variances must be positive wherever there is a value")
        return tensor


def time_axis(observations: Observations) -> tuple[str, np.ndarray, dict[str, object]]:
    """The name, the labels and the attributes of the observation times."""
    times = None if observations.times is None else plain_times(observations.times)
    if times is None or times.shape != (len(observations.steps),):
        return "step", np.array(observations.steps), {}
    return observations._time_name, times, observations._time_attributes or {}


def schedule_of(
    observations: Observations,
    operator: Operator,
    ensemble: Tensor,
    noise: Covariance | None = None,
    withheld: Sequence[int] = (),
    by_correlation: bool = False,
) -> Schedule:
    """What the filter is shown: the values less their bias, and none of the sensors that are withheld."""
    batch, sensors = len(ensemble), observations.values.shape[-1]
    if operator.size != sensors:
        raise InputError(f"operator returns {operator.size} values, but the observations have {sensors} sensors")
    stated = observations.noise
    assert not isinstance(stated, Correlated)  # the run has placed it
    matrices = None
    if noise is None and isinstance(stated, Tensor) and stated.ndim > 2:
        matrices = stated.to(ensemble).reshape(-1, *stated.shape[-3:])
        noise = Dense(matrices[:, 0])
    noise = noise or as_covariance(1.0 if stated is None else stated, "noise", sensors, ensemble)
    values, variances = observations.values.to(ensemble), None
    if observations.bias is not None:
        values = values - bias_of(observations).to(ensemble)
    if withheld:
        values = values.index_fill(-1, torch.tensor(withheld, device=values.device), torch.nan)
    values = values.expand(batch, -1, -1)
    if observations.variances is not None or observations.counts is not None:
        if isinstance(noise, Dense) or observations.likelihood is not None:
            given = (
                "several readings at one step"
                if observations.variances is None
                else "variances for single observations"
            )
            raise InputError(f"{given} cannot be combined with a full noise matrix, or a likelihood")
        variances = noise.diagonal()[:, None] / (1 if observations.counts is None else observations.counts.to(ensemble))
        if observations.variances is not None:
            variances = torch.where((own := observations.variances.to(ensemble)) > 0, own, variances)
        variances = variances.expand_as(values)
    period = check_period(observations.period, values)
    errors = Errors(noise, variances, matrices, period, observations.likelihood, by_correlation)
    return Schedule(observations.steps, values, operator, errors)


def bias_of(observations: Observations) -> Tensor:
    """It broadcasts against [batch, time, sensor]."""
    return torch.atleast_2d(observations.values.new_zeros(()) if observations.bias is None else observations.bias)[
        :, None
    ]


def batch_sizes_of(observations: Observations) -> dict[str, int]:
    """Of its parts other than the values."""
    noise = count_experiments(observations.noise) if isinstance(observations.noise, Correlated) else 1
    return {"noise": noise, "bias": len(bias_of(observations))}


def sensor_names(observations: Observations) -> list[str] | None:
    names = [] if observations.sensors is None else [str(name) for name in observations.sensors]
    return names if len(names) == observations.values.shape[-1] else None


def timing_of(observations: Observations) -> Timing:
    return observations._timing


def moments_of(observations: Observations) -> Moments | None:
    """The time of each row, with its zone or its calendar; None if the record has only steps."""
    return observations._moments


def utc_offsets_of(observations: Observations) -> np.ndarray | None:
    """How far the local clock is ahead at each time of `time_axis`, if those are dates in a zone."""
    times = time_axis(observations)[1]
    for moments in observations._moments, Moments.of(observations.times):
        if moments is not None and moments.offsets is not None and np.array_equal(moments.values, times):
            return moments.offsets
    return None


def unlabelled_arguments(observations: Observations) -> tuple[str, ...]:
    """The names of the arguments that gave their sensors by position."""
    return observations._unlabelled


def with_steps(observations: Observations, steps: list[int], timing: Timing) -> Observations:
    moved = copy.copy(observations)
    moved.steps, moved._timing = steps, timing
    return moved


def climatology_of(observations: Observations) -> Climatology | None:
    return observations._climatology


def attach_climatology(observations: Observations, climatology: Climatology) -> None:
    """That of the twin experiment which made them."""
    observations._climatology = climatology


def read_observations(
    path: str | os.PathLike[str],
    operator: StateFunction,
    noise: Array | Correlated | None = None,
    *,
    locations: Array | None = None,
    gross_error: float | None = None,
    period: float | Sequence[float | None] | None = None,
    likelihood: Likelihood | None = None,
    bias: Array | None = None,
    **options: Any,
) -> Observations:
    """Read a CSV, TSV, NetCDF, Excel or Parquet file. docs/files.md has the layouts and the `options`."""
    from torchdarn.files import read_table

    table = read_table(path, **options)
    given: dict[str, Any] = {"gross_error": gross_error, "period": period, "likelihood": likelihood, "bias": bias}
    return from_table(table, options, operator, noise, locations, **given)


def from_table(
    table: "Table",
    options: Mapping[str, Any],
    operator: StateFunction,
    noise: Array | Correlated | None,
    locations: Array | None,
    **given: Any,
) -> Observations:
    """`options` are those that the file was read with."""
    observations = Observations(
        table.steps,
        table.values,
        operator,
        noise,
        variances=table.variances,
        locations=with_names(table.locations, options.get("coordinates")) if locations is None else locations,
        sensors=table.sensors,
        times=table.times,
        **given,
    )
    observations._time_name = table.time_name
    observations._time_attributes = table.time_attributes
    observations.counts = None if table.counts is None else torch.from_numpy(table.counts)
    observations._moments, observations._timing = timing_of_table(table, options)
    if locations is None:  # the file's own go with its columns
        observations._unlabelled = tuple(name for name in observations._unlabelled if name != "locations")
    return observations
