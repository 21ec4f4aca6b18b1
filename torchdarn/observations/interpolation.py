"""An operator that reads a gridded field where the sensors are."""

import itertools
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchdarn.errors import InputError
from torchdarn.numerics.geometry import Geometry
from torchdarn.numerics.inputs import Array


def _numbers_of(tensor: Tensor) -> list:
    """Under `torch.func` a tensor cannot become an array directly, nor in torch 2.6 a list."""
    try:
        return tensor.tolist()
    except RuntimeError:
        return [one.item() for one in tensor.flatten()]


class Interpolation:
    """An observation operator: the state, interpolated linearly in each dimension to the observations' `locations`.

    Args:
        geometry: its points must fill a grid, in any order and with any spacing. A period is followed round.
        variables: the places in the state of the field that is observed, if several fields share the grid.

    >>> Interpolation(Geometry.ring(4))(torch.tensor([0.0, 1, 2, 5]), locations=[0.5, 3.5]).tolist()
    [0.5, 2.5]
    """

    def __init__(self, geometry: Geometry, variables: Sequence[int] | None = None) -> None:
        if not isinstance(geometry, Geometry):
            raise InputError(f"geometry must be a Geometry, got {type(geometry).__name__}")
        every = np.flatnonzero(~np.isnan(geometry.points).any(-1))
        chosen = every if variables is None else np.asarray(variables)
        if not np.isin(chosen, every).all():
            raise InputError(f"variables must be places of the geometry's {len(geometry.points)} points")
        self._axes, places = zip(
            *(np.unique(own, return_inverse=True) for own in geometry.points[chosen].T), strict=True
        )
        shape, self._periods = [len(axis) for axis in self._axes], geometry.periods
        if np.prod(shape, dtype=float) != len(chosen) or len(np.unique(np.ravel_multi_index(places, shape))) < len(
            chosen
        ):
            raise InputError(
                f"the {len(chosen)} points do not fill a grid of {shape} once; choose one field's variables"
            )
        self._index = np.empty(shape, dtype=np.int64)
        self._index[places] = chosen
        self._last: tuple[bytes, np.ndarray, np.ndarray] | None = None

    def _sides(self, dimension: int, places: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """The grid lines on either side of each sensor, with their weights."""
        axis, period, given = self._axes[dimension], self._periods[dimension], places
        count, places = len(axis), np.where(np.isnan(places), axis[0], places)  # a sensor that is not there
        if period:
            places = axis[0] + (places - axis[0]) % period
            if 0 < axis[0] + period - axis[-1] <= 1.01 * np.diff(axis).max(initial=period * (count == 1)):
                axis = np.append(axis, axis[0] + period)
        slack = 1e-9 * (axis[-1] - axis[0])
        for sensor in np.flatnonzero((places < axis[0] - slack) | (places > axis[-1] + slack))[:1]:
            raise InputError(
                f"locations has sensor {sensor} at {given[sensor]:g} in dimension {dimension}, outside the grid's "
                f"{axis[0]:g} to {axis[-1]:g}"
            )
        position = np.interp(places, axis, np.arange(len(axis)))
        below = np.floor(position).astype(np.int64)
        return [(below % count, 1 - (position - below)), ((below + 1) % count, position - below)]

    def __call__(self, states: Tensor, locations: Array) -> Tensor:
        points = np.array(_numbers_of(locations) if isinstance(locations, Tensor) else locations, dtype=np.float64)
        points, last = points.reshape(-1, len(self._axes)), self._last
        if last is None or last[0] != points.tobytes():
            corners = list(itertools.product(*(self._sides(*own) for own in enumerate(points.T))))
            indices = np.stack([self._index[tuple(side[0] for side in corner)] for corner in corners], axis=-1)
            weights = np.stack([np.prod([side[1] for side in corner], axis=0) for corner in corners], axis=-1)
            self._last = last = points.tobytes(), indices, weights
        states = torch.as_tensor(states, device=getattr(states, "device", "cpu"))
        return (states[..., torch.from_numpy(last[1]).to(states.device)] * torch.from_numpy(last[2]).to(states)).sum(-1)
