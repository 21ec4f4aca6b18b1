"""A large state under sparse sensors, as a problem on the few variables that they read.

Φ depends on the others only through C, so the update of any of them is its covariance with the sensed ones times their
control. That is exact at any half-width, where a tile's cost would be cubic in the taper's reach.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchdarn.analysis.adaptive.evidence import Evidence
from torchdarn.analysis.localization.layout import Layout
from torchdarn.filters.guarded_map.domains.tiles import Tiles
from torchdarn.numerics.backend import Backend
from torchdarn.numerics.geometry import gaspari_cohn, space_of

_SMALLEST = 512  # variables; below that the dense form is cheap
_SPARSE = 8  # variables for each one that is read
_MOST_READ, _MOST_PAIRS = 2048, 2**25
_NEAREST = 0.01  # of the grid's spacing


def _is_enough(layout: Layout, variables: np.ndarray) -> bool:
    """Whether the sensors give the same when all other variables come from another member."""
    mixed = layout.sample.roll(1, 0)
    mixed[:, variables] = layout.sample[:, variables]
    found, wanted = (layout.operator(states, layout.time).nan_to_num() for states in (mixed, layout.sample))
    return bool(((found - wanted).abs() <= 1e-4 * wanted.std(0)).all())


def _with_a_slope(layout: Layout) -> np.ndarray:
    if not layout.operator.differentiable:
        return np.empty(0, dtype=np.int64)
    with torch.enable_grad():
        states = layout.sample.clone().requires_grad_()
        predicted = layout.operator(states, layout.time)
        weights = torch.arange(predicted.shape[-1], device=states.device).sin() + 2  # so that no two sensors cancel
        return torch.autograd.grad((predicted * weights).sum(), states)[0].any(0).nonzero()[:, 0].cpu().numpy()


@torch.no_grad()
def _find_variables_read(layout: Layout, spacing: float, most: int) -> np.ndarray | None:
    """The variables that the sensors read, with some to spare; None if they are over `most`."""
    geometry, radius, sloping = layout.geometry, _NEAREST * spacing, _with_a_slope(layout)
    while True:
        near, distances = geometry.neighbours(layout.sensors, geometry.points, radius)
        variables = np.union1d(near[np.isfinite(distances)], sloping)
        if len(variables) > most:
            return None
        if len(variables) == len(geometry.points) or _is_enough(layout, variables):
            return variables
        radius = max(1.5 * radius, 1.01 * spacing)


class Sensed(Tiles):
    """One tile, with all sensors. Its results are whole fields already."""

    count = colour_count = 1

    def __init__(self, layout: Layout, backend: Backend) -> None:
        like, geometry, self.backend = layout.sample, layout.geometry, backend
        space = space_of(geometry)
        self._spacing, self._places = space.spacing(), torch.from_numpy(space.on_chords()).to(like.device)
        self.colours = torch.zeros(1, dtype=torch.int64, device=like.device)
        self.sensors = torch.arange(layout.operator.size, device=like.device)[None]
        self.real_sensors = torch.ones_like(self.sensors, dtype=torch.bool)
        self.place_sensors(layout)

    @staticmethod
    def suits(layout: Layout) -> bool:
        size = len(layout.geometry.points)
        most = min(size // _SPARSE, _MOST_READ, _MOST_PAIRS // size)
        if (
            size < _SMALLEST
            or layout.operator.size > most
            or not np.isfinite(spacing := space_of(layout.geometry).spacing())
        ):
            return False
        return _find_variables_read(layout, spacing, most) is not None

    @property
    def values_each(self) -> int:
        return self.squares.numel()

    def place_sensors(self, layout: Layout) -> None:
        self.variables = torch.as_tensor(
            _find_variables_read(layout, self._spacing, len(self._places)), device=self.sensors.device
        )
        own, self.variables = self._places[self.variables], self.variables[None]
        self.real_variables = torch.ones_like(self.variables, dtype=torch.bool)
        self.squares = layout.sample.new_zeros(len(own), len(self._places))  # the squared chords [sensed, state]
        for ours, theirs in zip(own.mT, self._places.mT.contiguous(), strict=True):
            self.squares += (ours[:, None] - theirs).square_()

    def paste(self, field: Tensor, values: Tensor, experiments: Tensor, tiles: Tensor) -> None:
        field[experiments] = values

    def spread_out(self, values: Tensor) -> Tensor:
        return values

    def means(self, field: Tensor) -> Tensor:
        return field.mean(1, keepdim=True)

    def fixed_taper(self, half_widths: Tensor) -> Tensor:
        return gaspari_cohn(self.squares.sqrt() / half_widths[:, None, None])


@dataclass(frozen=True)
class Whole:
    """The forecast of the whole state, and how it is tied to the sensed variables."""

    mean: Tensor
    anomalies: Tensor
    variables: Tensor  # [sensed]
    taper: Tensor  # [batch, sensed, state]

    def take(self, rows: Tensor) -> "Whole":
        return Whole(self.mean[rows], self.anomalies[rows], self.variables, self.taper[rows])

    def shifts(self, controls: Tensor, anomalies: Tensor) -> Tensor:
        """Those of a field with these `anomalies`, for `controls` [batch, count, sensed]."""
        sensed = self.anomalies[..., self.variables] / (anomalies.shape[1] - 1)
        return controls @ (sensed.mT @ anomalies).mul_(self.taper)

    def spread_out(self, *values: Tensor) -> tuple[Tensor, ...]:
        """Numbers [batch, sensed] as smooth fields: their means with the taper's weights. NaN ones do not count."""
        stacked = torch.stack(values, dim=1)
        sums = torch.cat([stacked.nan_to_num(), (~stacked.isnan()).to(stacked.dtype)], dim=1) @ self.taper.detach()
        return (sums[:, : len(values)] / sums[:, len(values) :]).unbind(1)

    def spread_evidence(self, evidence: Evidence) -> Evidence:
        """From the sensed variables to all."""
        *sums, surprise = self.spread_out(evidence.increment, evidence.freedom, evidence.information, evidence.surprise)
        increment, freedom, information = (field.nan_to_num() for field in sums)
        return evidence._replace(increment=increment, freedom=freedom, information=information, surprise=surprise)

    def scale(self, factors: Tensor) -> "Whole":
        """With the anomalies multiplied by a smooth field that has about these `factors` at the sensed variables."""
        field = self.spread_out(factors)[0].nan_to_num(1)
        return Whole(self.mean, self.anomalies * field[:, None], self.variables, self.taper)
