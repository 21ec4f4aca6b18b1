"""The parts of a record that have an entry for each sensor, put in the order of its sensors and times."""

import copy
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchdarn.errors import InputError
from torchdarn.numerics import correlated, labels
from torchdarn.numerics.correlated import Correlated
from torchdarn.numerics.inputs import as_array, as_tensor
from torchdarn.numerics.labels import ABSENT, Labelled, Names
from torchdarn.observations import frames, located
from torchdarn.observations.moments import holds_dates
from torchdarn.observations.ordering import moving_locations
from torchdarn.observations.rows import rows_at_times

if TYPE_CHECKING:
    from torchdarn.observations.record import Observations


def _axis_of_dates(labelled: Labelled) -> int | None:
    return next((at for at, axis in enumerate(labelled.axes) if axis is not None and holds_dates(axis)), None)


class Matcher:
    """Turns the labelled arguments of a record into arrays whose sensors and rows are those of its values."""

    def __init__(self, sensors: Names, index: Any) -> None:
        self._sensors = sensors
        self._index = index  # of the values' rows, as they were given

    def _by_time(self, array: Any, what: str) -> Labelled:
        """For a DataArray whose first axis is the time, unless another holds dates."""
        labelled = Labelled.of(array, what)
        axis = _axis_of_dates(labelled) or 0
        rows = rows_at_times(labelled.axes[axis], self._index, what, labels.labels_beside(array, array.dims[axis]))
        return labelled.moved(axis, 0).taken(rows, 0)

    def noise(self, noise: Any) -> Any:
        if isinstance(noise, Correlated):
            return correlated.by_name(noise, self._sensors, "noise")
        if labels.is_labelled(noise) and getattr(noise, "ndim", None) == 3:
            labelled = self._by_time(self._sensors.indexed(noise, "noise"), "noise")
            return self._sensors.matrices(labelled, "noise").values
        return self._sensors.covariance(noise, "noise")

    def variances(self, variances: Any, by_name: bool) -> Any:
        if not labels.is_labelled(variances):
            return variances
        frame = frames.unpack(self._sensors.indexed(variances, "variances"), by_name, "variances")
        values = as_array(frame.values, "variances")
        if values.ndim == 0:
            return values
        columns = frame.sensors if values.ndim > 1 else None  # a series' name is that of the quantity
        if values.ndim == 1 or values.shape[-1] == len(self._sensors.names) == 1:
            values = values[..., None] if values.ndim == 1 else values
            columns = None
        labelled = Labelled(values, []).taken(self._sensors.places_in(columns, "variances"), -1)
        return labelled.taken(rows_at_times(frame.times, self._index, "variances", frame.coordinates), -2).values

    def period(self, period: Any) -> Any:
        if not labels.is_labelled(period):
            return period
        lengths = self._sensors.vector(period, "period", fill=np.nan)
        if lengths.ndim != 1:
            return lengths
        return [None if np.isnan(length) else length for length in lengths.tolist()]

    def locations(self, locations: Any) -> Any:
        return located.in_records_order(locations, self._sensors, self._index)


def unlabelled_among(**arguments: object) -> tuple[str, ...]:
    """The names of those arguments that give their sensors by position."""

    def has_labels(value: object) -> bool:
        return correlated.has_labels(value) if isinstance(value, Correlated) else labels.is_labelled(value)

    return tuple(name for name, value in arguments.items() if value is not None and not has_labels(value))


def _moved_noise(noise: Tensor | Correlated | None, places: Sequence[int]) -> Tensor | Correlated | None:
    """A sensor without a reading gets some variance, which has no effect."""
    if isinstance(noise, Correlated):
        moved = copy.copy(noise)
        if noise.variance.ndim and noise.variance.shape[-1] > 1:
            moved.variance = labels.take(noise.variance, places, -1, noise.variance.max().item())
        return moved
    if noise is None or noise.ndim == 0:
        return noise
    if noise.ndim == 1:
        return labels.take(noise, places, 0, noise.max().item())
    absent = noise.new_tensor([place == ABSENT for place in places])
    return labels.take(labels.take(noise, places, -1, 0), places, -2, 0) + torch.diag(absent * noise.max().item())


def _moved_locations(record: "Observations", places: Sequence[int]) -> np.ndarray | None:
    """A sensor without a reading is put beside another, since one without coordinates would count as everywhere."""
    if record.locations is None:
        return None
    points = as_tensor(record.locations, "locations", allow_nan=True).detach().cpu().numpy()
    axis = 1 if points.ndim == 3 or moving_locations(record) is not None else 0
    return points.take(np.maximum(places, 0), axis)


def _differ(one: Any, other: Any) -> bool:
    if isinstance(one, Correlated):
        return _differ(one.variance, other.variance)
    return not torch.equal(*(as_tensor(value, "", allow_nan=True).nan_to_num().cpu() for value in (one, other)))


def with_sensors(record: "Observations", sensors: Sequence[str], places: Sequence[int]) -> "Observations":
    """A copy that has these sensors, each from its place in the record. One that is `ABSENT` has no readings."""
    moved = copy.copy(record)
    moved.sensors = list(sensors)
    moved.values = labels.take(record.values, places, -1)
    moved.noise = _moved_noise(record.noise, places)
    moved.locations = _moved_locations(record, places)
    if record.variances is not None:
        moved.variances = labels.take(record.variances, places, -1)
    if record.counts is not None:
        moved.counts = labels.take(record.counts, places, -1, 1)
    if record.bias is not None and record.bias.shape[-1:] == record.values.shape[-1:]:
        moved.bias = labels.take(record.bias, places, -1, 0)
    if np.ndim(record.period) > 0:  # type: ignore[arg-type]
        periods: list[Any] = list(record.period)  # type: ignore[arg-type]
        moved.period = [None if place == ABSENT else periods[place] for place in places]
    return moved


def changed_arguments(record: "Observations", moved: "Observations", names: Sequence[str]) -> list[str]:
    """Those of the `names` whose values depend on which of the two orders of the sensors they are taken in."""
    return [name for name in names if _differ(getattr(record, name), getattr(moved, name))]


def refuse_two_orders(arguments: Sequence[str], given: Sequence[str], usual: Sequence[str]) -> InputError:
    return InputError(
        f"the sensors come as {labels.listed(given)}, and came before as {labels.listed(usual)}. It is unknown in "
        f"which of these orders {' and '.join(arguments)} is meant; give it by name, as a dict or a Series"
    )
