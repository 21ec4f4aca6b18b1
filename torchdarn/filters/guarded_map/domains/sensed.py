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
from torchdarn.numerics import statistics
from torchdarn.numerics.backend import Backend
from torchdarn.numerics.geometry import gaspari_cohn, space_of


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
def find_variables_read(layout: Layout) -> np.ndarray:
    """The variables that the sensors read, rising, with some to spare."""
    geometry, operator = layout.geometry, layout.operator
    if operator.pointwise:
        return np.unique(operator.indices_at(layout.time).cpu().numpy())
    variables, spacing = _with_a_slope(layout), space_of(geometry).spacing()
    if not layout.sensors_move and (pairs := layout.pairs_read(0.0)) is not None:
        variables = np.union1d(variables, pairs % len(geometry.points))
    radius = 0.0
    while np.isfinite(spacing) and not np.isnan(layout.sensors).any():
        near, distances = geometry.neighbours(layout.sensors, geometry.points, radius)
        variables = np.union1d(near[np.isfinite(distances)], variables)
        if len(variables) == len(geometry.points) or _is_enough(layout, variables):
            return variables
        radius = max(1.5 * radius, 1.01 * spacing)
    return np.arange(len(geometry.points))


class Sensed(Tiles):
    """One tile, with all sensors. Its results are whole fields already."""

    count = colour_count = 1

    def __init__(self, layout: Layout, backend: Backend) -> None:
        like, geometry, self.backend = layout.sample, layout.geometry, backend
        self._places = torch.from_numpy(space_of(geometry).on_chords()).to(like.device)
        self.colours = torch.zeros(1, dtype=torch.int64, device=like.device)
        self.sensors = torch.arange(layout.operator.size, device=like.device)[None]
        self.real_sensors = torch.ones_like(self.sensors, dtype=torch.bool)
        self.place_sensors(layout)

    @property
    def values_each(self) -> int:
        return self.squares.numel()

    def place_sensors(self, layout: Layout) -> None:
        self.variables = torch.as_tensor(find_variables_read(layout), device=self.sensors.device)
        own, self.variables = self._places[self.variables], self.variables[None]
        self.real_variables = torch.ones_like(self.variables, dtype=torch.bool)
        self.squares = layout.sample.new_zeros(len(own), len(self._places))  # the squared chords [sensed, state]
        for ours, theirs in zip(own.mT, self._places.mT.contiguous(), strict=True):
            self.squares += (ours[:, None] - theirs).square_()

    def paste(self, field: Tensor, values: Tensor, experiments: Tensor, tiles: Tensor) -> None:
        field[experiments] = values

    def spread_out(self, values: Tensor) -> Tensor:
        return values

    def fixed_taper(self, half_widths: Tensor) -> Tensor:
        return gaspari_cohn(self.squares.sqrt() / half_widths[:, None, None])


@dataclass(frozen=True)
class Whole:
    """The forecast of the whole state, and how it is tied to the sensed variables."""

    mean: Tensor
    anomalies: Tensor
    variables: Tensor  # [sensed]
    taper: Tensor  # [batch, sensed, state]
    cross: Tensor  # those rows of C
    variances: Tensor  # its diagonal

    def take(self, rows: Tensor) -> "Whole":
        others = self.taper[rows], self.cross[rows], self.variances[rows]
        return Whole(self.mean[rows], self.anomalies[rows], self.variables, *others)

    def regress(self, members: Tensor, controls: Tensor) -> Tensor:
        """The `members` of another time, moved by the `controls` [batch, member, sensed] of the present."""
        anomalies = statistics.split(members)[1]
        return members + controls @ tapered_rows(self.anomalies[..., self.variables], anomalies, self.taper)

    def spread_evidence(self, evidence: Evidence) -> Evidence:
        """From the sensed variables to all. What is pooled becomes a smooth field, with the taper's weights."""
        names = "increment", "freedom", "information", "surprise"
        pooled = torch.stack([getattr(evidence, name) for name in names], dim=1)
        sums = torch.cat([pooled.nan_to_num(), (~pooled.isnan()).to(pooled.dtype)], dim=1) @ self.taper.detach()
        fields = (sums[:, : len(names)] / sums[:, len(names) :]).nan_to_num().unbind(1)
        signal = torch.zeros_like(fields[0]).index_copy(1, self.variables, evidence.signal)
        return evidence._replace(**dict(zip(names, fields, strict=True)), signal=signal)


def tapered_rows(sensed: Tensor, anomalies: Tensor, taper: Tensor) -> Tensor:
    """taper ∘ the covariance of the `sensed` anomalies with all `anomalies`, [batch, sensed, state]."""
    return (sensed.mT @ (anomalies / (anomalies.shape[1] - 1))).mul_(taper)
