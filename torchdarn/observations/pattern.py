"""Which variables each sensor reads, with colours that let one evaluation serve many of them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchdarn.numerics.padding import padded_rows

_GOLDEN = (5**0.5 - 1) / 2


def uneven(count: int, like: Tensor) -> Tensor:
    """Factors from 1.25 to 1.75, no two the same, so that changes which they multiply do not cancel."""
    return (1.25 + torch.arange(count, dtype=torch.float64, device=like.device) * _GOLDEN % 1 / 2).to(like.dtype)


def _colours(items: np.ndarray, groups: np.ndarray, count: int) -> np.ndarray:
    """For `count` items, such that those of one group differ. Each colour is a maximal set, by Luby's (1986) rounds."""
    colours, ranks, colour = np.zeros(count, dtype=np.int64), np.random.default_rng(0).permutation(count), 0
    while len(items):
        free, open_groups, chosen = items, groups, np.zeros(count, dtype=bool)
        while len(free):
            best, beaten = np.full(groups.max() + 1, -1), np.zeros(count, dtype=bool)
            np.maximum.at(best, open_groups, ranks[free])
            beaten[free[ranks[free] < best[open_groups]]] = True
            chosen[free[~beaten[free]]] = True
            still = ~np.isin(free, free[np.isin(open_groups, open_groups[chosen[free]])])
            free, open_groups = free[still], open_groups[still]
        colours[chosen], left = colour, ~chosen[items]
        items, groups, colour = items[left], groups[left], colour + 1
    return colours


def _by_colour(colours: Tensor, count: int, checked: bool) -> Tensor:
    """[domain, colour, item]: 1 for the items of that colour. A last row, for the check, has them all."""
    rows = (colours[:, None] == torch.arange(count, device=colours.device)[:, None]).double()
    return torch.cat([rows, uneven(colours.shape[1], rows).expand(len(rows), 1, -1)], dim=1) if checked else rows


@dataclass(frozen=True)
class Pattern:
    """Each tensor's first axis is that of the domains, or has length 1."""

    places: Tensor  # [domain, sensor, place]: the variables, rising, and then padding
    real: Tensor
    variable_colours: Tensor  # [domain, state]: no sensor reads two variables of one colour
    sensor_colours: Tensor  # [domain, sensor]: no two sensors of one colour read the same variable
    variable_colour_count: int
    sensor_colour_count: int
    checked: bool  # it was found by trial, and may lack something
    constant: Tensor | None = None  # the slopes in those places, as long as the operator has been linear
    is_full: bool = False

    @classmethod
    def full(cls, sensors: int, size: int, device: torch.device) -> "Pattern":
        variables, own = (torch.arange(count, device=device)[None] for count in (size, sensors))
        real = torch.ones((), dtype=torch.bool, device=device).expand(1, sensors, size)
        return cls(variables.expand_as(real), real, variables, own, size, sensors, False, is_full=True)

    @classmethod
    def pointwise(cls, indices: Tensor, size: int) -> "Pattern":
        places, colours = indices[None, :, None], (indices.new_zeros(1, count) for count in (size, len(indices)))
        return cls(places, torch.ones_like(places, dtype=torch.bool), next(colours), next(colours), 1, 1, False)

    @classmethod
    def of_pairs(cls, pairs: np.ndarray, count: int, size: int, device: torch.device) -> "Pattern":
        """`pairs` holds sensor × size + variable, rising, for `count` sensors."""
        sensors, variables = np.divmod(pairs, size)
        colours = _colours(variables, sensors, size), _colours(sensors, variables, count)
        arrays = *padded_rows(variables, np.bincount(sensors, minlength=count)), *colours
        places, real, of_variables, of_sensors = (torch.from_numpy(array).to(device)[None] for array in arrays)
        return cls(places, real, of_variables, of_sensors, int(colours[0].max()) + 1, int(colours[1].max()) + 1, True)

    def take(self, rows: Tensor) -> "Pattern":
        if len(self.places) == 1:
            return self
        places, real, *colours = (
            own[rows] for own in (self.places, self.real, self.variable_colours, self.sensor_colours)
        )
        counts = self.variable_colour_count, self.sensor_colour_count
        constant = None if self.constant is None else self.constant[rows]
        return Pattern(places, real, colours[0], colours[1], *counts, self.checked, constant)

    def within(self, windows: Tensor, real: Tensor, sensors: Tensor, real_sensors: Tensor) -> "Pattern":
        """For tiles, whose `windows` of variables rise as far as they are `real`."""
        windows, wanted = windows.where(real, self.variable_colours.shape[1]), self.places[0, sensors]
        places = torch.searchsorted(windows, wanted.flatten(1)).clamp(max=windows.shape[1] - 1)
        inside = (windows.gather(1, places).view_as(wanted) == wanted) & self.real[0, sensors] & real_sensors[..., None]
        colours = self.variable_colours[0, windows * real], self.sensor_colours[0, sensors]
        constant = None if self.constant is None else self.constant[0, sensors] * inside
        counts = self.variable_colour_count, self.sensor_colour_count
        return Pattern(places.view_as(wanted), inside, *colours, *counts, self.checked, constant)

    @cached_property
    def variable_rows(self) -> Tensor:
        return _by_colour(self.variable_colours, self.variable_colour_count, self.checked)

    @cached_property
    def sensor_rows(self) -> Tensor:
        return _by_colour(self.sensor_colours, self.sensor_colour_count, self.checked)

    @cached_property
    def colours_read(self) -> Tensor:
        """Those of the variables in `places`."""
        return self.read(self.variable_colours)

    @cached_property
    def coloured_places(self) -> Tensor:
        """[domain, sensor × place]: where they are in [sensor's colour × state]."""
        return (self.sensor_colours[..., None] * self.variable_colours.shape[1] + self.places).flatten(1)

    def read(self, states: Tensor) -> Tensor:
        """[batch, ..., state] as [batch, ..., sensor, place]."""
        places = self.places.reshape(len(self.places), *[1] * (states.ndim - 2), -1)
        return states.gather(-1, places.expand(*states.shape[:-1], -1)).unflatten(-1, self.places.shape[1:])

    def matrix(self, slopes: Tensor) -> Tensor:
        """[batch, sensor, place] as [batch, sensor, state]."""
        if self.is_full:
            return slopes
        zeros = slopes.new_zeros(*slopes.shape[:2], self.variable_colours.shape[1])
        return zeros.scatter_add(2, self.places.expand_as(slopes), slopes)

    def times(self, slopes: Tensor, shifts: Tensor) -> Tensor:
        """J v for `shifts` [batch, trial, state]."""
        return shifts @ slopes.mT if self.is_full else (self.read(shifts) * slopes[:, None]).sum(-1)
