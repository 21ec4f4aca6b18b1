"""A record's rows put in the order of their steps, with those that share a step merged."""

from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchdarn.errors import InputError
from torchdarn.files.repeats import merge_rows
from torchdarn.numerics import inputs
from torchdarn.numerics.correlated import Correlated
from torchdarn.observations.located import TIME

if TYPE_CHECKING:
    from torchdarn.observations.record import Observations


def moving_locations(record: "Observations") -> np.ndarray | None:
    """If they have a row for each time. With as many times as sensors, two axes stand for [sensor, dimension]."""
    locations: Any = record.locations
    if locations is None:
        return None
    if hasattr(locations, "coords"):  # their coordinates have names
        named = locations.to_dataarray() if hasattr(locations, "data_vars") else locations
        return named.transpose(TIME, ...).values if TIME in named.dims else None
    points, (times, sensors) = (
        inputs.as_tensor(record.locations, "locations", allow_nan=True).cpu().numpy(),
        record.values.shape[-2:],
    )
    return (
        points
        if (points.ndim == 3 and len(points) == times) or (points.shape == (times, sensors) and times != sensors)
        else None
    )


def _merge(record: "Observations", slots: np.ndarray, firsts: np.ndarray, period: Tensor | None) -> None:
    points = moving_locations(record)
    noise = record.noise
    reasons = {
        "a likelihood": record.likelihood is not None,
        "correlated errors": isinstance(noise, Correlated) or (noise is not None and noise.ndim > 1),
        "gradients": record.values.requires_grad,
        "sensors that move": points is not None and not np.array_equal(points, points[firsts[slots]], equal_nan=True),
    }
    values = record.values.detach().cpu().double().numpy()
    if period is not None:  # onto the turn of one of them
        lengths, reference = period.cpu().numpy(), np.full_like(values[..., firsts, :], np.nan)
        np.fmax.at(np.moveaxis(reference, -2, 0), slots, np.moveaxis(values, -2, 0))
        values = values - lengths * np.round(
            (values - reference[..., slots, :]) / np.where(lengths > 0, lengths, np.inf)
        )
    variances = None if record.variances is None else record.variances.detach().cpu().double().numpy()
    merged = merge_rows(values, variances, slots, len(firsts))
    for reason in [name for name, holds in (reasons | {"variances for only some": merged is None}).items() if holds][
        :1
    ]:
        step = record.steps[int(np.flatnonzero(firsts[slots] != np.arange(len(slots)))[0])]
        raise InputError(
            f"steps has {step} twice, and with {reason} the rows cannot be merged; "
            "with irregular=True each row is a step of its own"
        )
    assert merged is not None
    own: list[Any] = [None if part is None else torch.from_numpy(part).to(record.values) for part in merged]
    record.values, record.variances, record.counts = own


def put_in_order(record: "Observations", period: Tensor | None) -> np.ndarray | None:
    """Change a record that is being made. Returns the first given row of each step, unless they were in order."""
    if (np.diff(record.steps) > 0).all():
        return None
    steps, firsts, slots = np.unique(record.steps, return_index=True, return_inverse=True)
    points = moving_locations(record)
    rows = firsts.tolist()
    if len(steps) < len(slots):
        _merge(record, slots, firsts, period)
    else:
        record.values = record.values[..., rows, :]
        record.variances = None if record.variances is None else record.variances[..., rows, :]
    if isinstance(record.noise, Tensor) and record.noise.ndim == 3:
        record.noise = record.noise[rows]
    if points is not None:
        locations: Any = record.locations
        record.locations = locations.isel({TIME: firsts}) if hasattr(locations, "coords") else points[firsts]
    if record.times is not None and np.shape(record.times) == slots.shape:
        record.times = np.asarray(record.times)[firsts]
    record.steps = steps.tolist()
    return firsts
