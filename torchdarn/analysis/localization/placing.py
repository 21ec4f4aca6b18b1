"""Where the sensors of a user's operator are, if no locations are given.

All experiments share the places, so these must not depend on the members' values. A linear sensor is put at its largest
weight. Among equal ones, and for a nonlinear sensor among all that it reads, the most central variable is taken.
"""

from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from torchdarn.numerics.geometry import Geometry, space_of
from torchdarn.observations import probing
from torchdarn.observations.operators import Operator
from torchdarn.observations.pattern import Pattern

_FEW = 512  # variables: so many are simply tried one by one
_READ, _EQUAL = 0.01, 0.99  # shares of a sensor's largest response
Reads = tuple[Tensor, Tensor, Tensor]  # sensors, variables, and how far a step in the one moves the other


def _responses(operator: Operator, sample: Tensor, time: float, colours: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """Some colours at a time, and how far steps in their variables move each sensor: [colour, sensor]."""
    states, steps = probing.trial_states(sample, 8 if len(colours) <= _FEW else 2)
    base, count = operator(states, time), int(colours.max()) + 1
    rounding = 10 * torch.finfo(base.dtype).eps * base.abs().nan_to_num(0, 0).sum(0)  # it depends on the call's shape
    for chosen in torch.arange(count, device=steps.device).split(max(1, 2**17 // len(colours))):
        offsets = steps * (colours == chosen[:, None])
        responses = (operator(states + offsets[:, None], time) - base).abs().nan_to_num(0, 0).sum(1)
        yield chosen, responses.where(responses > rounding, 0)


def _by_colours(operator: Operator, sample: Tensor, time: float, pairs: np.ndarray) -> Reads:
    pattern = Pattern.of_pairs(pairs, operator.size, sample.shape[-1], sample.device)
    responses = torch.cat([own for _, own in _responses(operator, sample, time, pattern.variable_colours[0])])
    responses = responses.mT.gather(1, pattern.colours_read[0]).where(pattern.real[0], 0)
    sensors, places = responses.nonzero().unbind(1)
    return sensors, pattern.places[0, sensors, places], responses[sensors, places]


def _one_by_one(operator: Operator, sample: Tensor, time: float) -> Reads:
    """Without the sensors that a quarter of the state moves: those are everywhere."""
    size, strongest, found = sample.shape[-1], sample.new_zeros(operator.size), []
    reached, most = torch.zeros_like(strongest), max(8, size / 4)
    for variables, response in _responses(operator, sample, time, torch.arange(size, device=sample.device)):
        strongest = torch.maximum(response.amax(0), strongest)
        reached += (response > _READ * strongest).sum(0)
        places, sensors = ((response > _READ * strongest) & (reached <= most)).nonzero().unbind(1)
        found.append((sensors, variables[places], response[places, sensors]))
    sensors, variables, responses = map(torch.cat, zip(*found, strict=True))
    local = reached[sensors] <= most
    return sensors[local], variables[local], responses[local]


def _nearest_to_centres(geometry: Geometry, sensors: np.ndarray, variables: np.ndarray, count: int) -> np.ndarray:
    """The point of each sensor's most central variable; NaN for one that has none."""
    places, centres = space_of(geometry).on_chords()[variables], np.bincount(sensors, minlength=count).clip(1)[:, None]
    centres = np.stack([np.bincount(sensors, axis, count) for axis in places.T], axis=1) / centres
    distances = np.linalg.norm(places - centres[sensors], axis=1)
    order = np.lexsort((variables, (distances / (distances.max(initial=0) or 1)).round(6), sensors))
    placed, first = np.unique(sensors[order], return_index=True)
    points = np.full((count, geometry.points.shape[1]), np.nan)
    points[placed] = geometry.points[variables[order][first]]
    return points


@torch.no_grad()
def place_sensors(
    geometry: Geometry,
    operator: Operator,
    sample: Tensor,
    time: float,
    pairs_read: Callable[[float], np.ndarray | None],
) -> np.ndarray:
    """[sensor, dimension]; NaN for a sensor that is everywhere."""
    pairs = pairs_read(time) if sample.shape[-1] > _FEW else None
    reads = _one_by_one(operator, sample, time) if pairs is None else _by_colours(operator, sample, time, pairs)
    sensors, variables, responses = reads
    is_placed = torch.from_numpy(~np.isnan(geometry.points).any(-1)).to(sample.device)
    slopes = responses / probing.trial_states(sample, 0)[1][variables] * is_placed[variables]
    largest = slopes.new_zeros(operator.size).scatter_reduce(0, sensors, slopes, "amax")
    chosen = slopes > (_EQUAL if probing.looks_linear(operator, sample, time) else _READ) * largest[sensors]
    return _nearest_to_centres(geometry, sensors[chosen].cpu().numpy(), variables[chosen].cpu().numpy(), operator.size)
