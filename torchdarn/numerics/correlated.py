"""A covariance that follows from the distances between places."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from torchdarn.errors import InputError
from torchdarn.numerics import inputs, labels, memory_limit, statistics
from torchdarn.numerics.covariance import Covariance, Dense, against, take, times_matrix
from torchdarn.numerics.draws import Draws, Purpose, label
from torchdarn.numerics.geometry import Geometry, GuessedRing, Sphere, space_of
from torchdarn.numerics.inputs import Array, PerExperiment
from torchdarn.numerics.neighbour_root import NeighbourRoot
from torchdarn.numerics.spaces import LayeredSpace

SHAPES: dict[str, Callable[[Tensor], Tensor]] = {
    "exponential": lambda ratio: (-ratio).exp(),
    "matern32": lambda ratio: (1 + 3**0.5 * ratio) * (-(3**0.5) * ratio).exp(),
    "gaussian": lambda ratio: (ratio.square() / -2).exp(),
}
_SHORT = 0.1  # of a period
_LARGEST_DENSE = 2048  # variables
_FARTHEST = (30.0, 8.0)  # in lengths, the second for a Gaussian; further out the numbers turn subnormal, and slow


class Correlated:
    """A covariance whose correlations fall with distance, for `model_noise` or `noise`, or to draw members from.

    The distances are those of the run's geometry, between the variables or between the sensors. Two variables in one
    place are fully correlated, and one that has no place is independent of all others.

    Args:
        variance: a number, or one for each variable or sensor. One for each experiment has three axes, as a
            `model_noise` has: `[batch, 1, 1]` or `[batch, 1, state]`.
        length: the distance L, in the geometry's unit, or one for each experiment.
        shape: of the correlation at a distance d. "exponential" is exp(-d/L), "gaussian" is exp(-d²/2L²), and
            "matern32" lies between them. The last two measure d along the chord, where the geometry wraps.

    >>> import torchdarn as td
    >>> Q = td.Correlated(variance=0.04, length=5)
    >>> Q.draw(td.Geometry.ring(100), members=20).shape
    torch.Size([20, 100])
    """

    def __init__(
        self,
        variance: Array,
        length: PerExperiment,
        *,
        shape: Literal["exponential", "matern32", "gaussian"] = "exponential",
    ) -> None:
        self._labelled = variance if labels.is_labelled(variance) else None
        if isinstance(variance, Mapping):
            variance = labels.Labelled.of(variance, "variance").values
        self.variance, self.length = inputs.as_tensor(variance, "variance"), inputs.as_tensor(length, "length")
        is_batch = self.variance.ndim == 3 and self.variance.shape[1] == 1
        if (self.variance.ndim > 1 and not is_batch) or self.variance.numel() == 0 or (self.variance < 0).any():
            raise InputError(f"variance must be a number or a vector, at least 0; got {inputs.brief(variance)}")
        self.variance = self.variance[:, 0] if is_batch else self.variance
        if self.length.ndim > 1 or self.length.numel() == 0 or not (self.length > 0).all():
            raise InputError(f"length must be a number above 0, or one for each experiment; got {inputs.brief(length)}")
        if self.variance.ndim == 2 and len({1, len(self.variance), self.length.numel()}) > 2:
            raise InputError(f"variance is for {len(self.variance)} experiments, and length for {len(self.length)}")
        inputs.choice(shape, "shape", SHAPES)
        self.shape = shape

    def __repr__(self) -> str:
        shape = f", shape={self.shape!r}" * (self.shape != "exponential")
        return f"Correlated({inputs.brief(self.variance)}, {inputs.brief(self.length)}{shape})"

    def draw(self, geometry: Geometry, members: int, mean: Array = 0.0, seed: int = 0) -> Tensor:
        """A first ensemble `[member, state]` from the normal distribution with this covariance."""
        if not isinstance(geometry, Geometry):
            raise InputError(f"geometry must be a Geometry, got {type(geometry).__name__}")
        centre, size = inputs.as_tensor(mean, "mean"), len(geometry.points)
        if centre.shape not in ((), (size,)):
            raise InputError(f"mean must be a number or have shape [{size}], got {list(centre.shape)}")
        if count_experiments(self) > 1:
            raise InputError("draw needs one variance and length, not those of several experiments")
        count = int(inputs.count(members, "members", low=2))
        memory_limit.require(4 * count * size, centre, "Lower members")
        inputs.count(seed, "seed", low=0, high=2.0**64)
        draws = Draws.seeded([int(seed)], [0], centre.device).normal(
            label(Purpose.FIRST_ENSEMBLE), (count, size), centre.dtype
        )
        return centre + over_state(self, "variance", geometry, centre).root_times(draws)[0]


def count_experiments(noise: object) -> int:
    """Of a `Correlated`, or of a model noise whose three axes start with theirs. 1 if all share it."""
    if isinstance(noise, Correlated):
        return max(len(noise.variance) if noise.variance.ndim == 2 else 1, noise.length.numel())
    tensor = inputs.as_tensor(0 if callable(noise) else noise, "model_noise")
    return len(tensor) if tensor.ndim == 3 else 1


def of_experiment(noise: Array | Correlated, row: int) -> Tensor | Correlated:
    """The same noise in the form that has no axis for the experiments."""
    if isinstance(noise, Correlated):
        variance = noise.variance[row % len(noise.variance)].squeeze(0) if noise.variance.ndim == 2 else noise.variance
        return Correlated(variance, noise.length.reshape(-1)[row % noise.length.numel()], shape=noise.shape)
    tensor = inputs.as_tensor(noise, "model_noise")
    return tensor[row % len(tensor)].squeeze() if tensor.ndim == 3 else tensor


def _correlations(shape: str, lengths: Tensor, geometry: Geometry, one: np.ndarray, other: np.ndarray) -> Tensor:
    """[length, ..., a, b]: of all pairs of the points [..., a, dimension] and [..., b, dimension], in float64."""
    space, one, other = space_of(geometry), one[..., :, None, :], other[..., None, :, :]
    # Along a ring or a great circle only the exponential is a covariance; on a plane that wraps, only a short one.
    periods = (geometry.periods * geometry.scales)[geometry.periods > 0]
    wraps = len(geometry.periods) > 1 and len(periods) > 0 and not isinstance(geometry, Sphere)
    needs_chords = shape != "exponential" or isinstance(space, LayeredSpace)
    by_chords = [needs_chords or (wraps and length > _SHORT * periods.min()) for length in lengths.tolist()]
    measured = {
        kind: torch.from_numpy((space.chords if kind else space.separation)(one, other)) for kind in {*by_chords}
    }
    ratios = torch.stack([measured[kind].to(own.device) / own for kind, own in zip(by_chords, lengths, strict=True)])
    placed = torch.from_numpy(~(np.isnan(one).any(-1) | np.isnan(other).any(-1))).to(ratios.device)
    return SHAPES[shape](ratios.clamp(max=_FARTHEST[shape == "gaussian"])) * placed


@dataclass
class ByDistance(Covariance):
    """With no matrix: a block is worked out when it is asked for, and draws come from a `NeighbourRoot`."""

    shape: str
    lengths: Tensor  # [batch], in float64
    geometry: Geometry
    points: np.ndarray
    deviations: Tensor  # [batch, size]
    roots: dict[float, NeighbourRoot] = field(default_factory=dict)  # by length, each found at its first use

    def diagonal(self) -> Tensor:
        return self.deviations.square()

    def block(self, one: Tensor, other: Tensor) -> Tensor:
        points = (self.points[own.cpu().numpy()] for own in (one, other))
        found = _correlations(self.shape, self.lengths, self.geometry, *points)
        found = found.to(self.deviations).where(one[..., :, None] != other[..., None, :], 1)
        return found * self.deviations[:, one, None] * self.deviations[:, other].unsqueeze(-2)

    def times(self, vectors: Tensor) -> Tensor:
        return times_matrix(vectors, self.whole(len(self.points)))

    def _root(self, length: Tensor) -> NeighbourRoot:
        def among(points: np.ndarray) -> Tensor:
            return _correlations(self.shape, length[None], self.geometry, points, points)[0]

        if length.item() not in self.roots:
            self.roots[length.item()] = NeighbourRoot(self.geometry, self.points, among, self.deviations)
        return self.roots[length.item()]

    def root_times(self, vectors: Tensor) -> Tensor:
        parts = zip(self.lengths, vectors.chunk(len(self.lengths)), strict=True)
        return torch.cat([self._root(length).times(own) for length, own in parts]) * against(self.deviations, vectors)

    def take(self, rows: Tensor) -> "ByDistance":
        return replace(self, lengths=take(self.lengths, rows), deviations=take(self.deviations, rows))

    def scaled(self, factor: float) -> "ByDistance":
        return replace(self, deviations=self.deviations * factor**0.5)


def _over_points(given: Correlated, name: str, geometry: Geometry, points: np.ndarray, like: Tensor) -> ByDistance:
    variances, size = given.variance.to(like), len(points)
    if variances.ndim and variances.shape[-1] not in (size, 1 if variances.ndim == 2 else size):
        raise InputError(f"{name} must have one variance or {size}, got {variances.shape[-1]}")
    if isinstance(geometry, GuessedRing):
        where = "the variables are put on a ring, 1 apart"
        warnings.warn(f"{name} is correlated by distance, and no geometry was given: {where}", stacklevel=1)
    variances = (variances if variances.ndim == 2 else variances.reshape(1, -1)).expand(-1, size)
    lengths = given.length.double().reshape(-1).to(like.device)
    variances = variances.expand(count_experiments(given), -1)
    return ByDistance(given.shape, lengths, geometry, points, statistics.deviation(variances))


def over_state(
    value: Correlated, name: str, geometry: Geometry, like: Tensor, others: Tensor | None = None
) -> Covariance:
    """Over the `geometry`, and then independent variables with the variances `others`, [batch, variable]."""
    found = _over_points(value, name, geometry, geometry.points, like)
    if others is not None:
        found.points = geometry.with_globals(others.shape[1]).points
        count = max(len(found.deviations), len(others))
        found.deviations = torch.cat([found.deviations.expand(count, -1), others.sqrt().expand(count, -1)], dim=1)
    return Dense(found.whole(len(found.points))) if len(found.points) <= _LARGEST_DENSE else found


def over_sensors(given: Correlated, name: str, geometry: Geometry, points: np.ndarray, like: Tensor) -> Tensor:
    """R, [batch, sensor, sensor]."""
    advice = f"{name} is correlated, which takes a matrix over pairs of sensors: thin them, or give variances"
    memory_limit.require(8 * len(points) ** 2, like, advice)
    matrix = _over_points(given, name, geometry, points, like).whole(len(points))
    if torch.linalg.cholesky_ex(matrix.detach()).info.any():
        raise InputError(
            f"{name}={given!r} is singular: a variance is 0, two sensors are in one place, or the length is too long "
            "for its shape. Give locations that differ, a shorter length, or a matrix"
        )
    return matrix


def has_labels(noise: Correlated) -> bool:
    return noise._labelled is not None


def with_variances_taken(noise: Correlated, take: Callable[[Any], Array]) -> Correlated:
    """The covariance with what `take` makes of its variances, if they were given with labels."""
    return noise if noise._labelled is None else Correlated(take(noise._labelled), noise.length, shape=noise.shape)


def by_name(noise: Correlated, names: labels.Names, what: str) -> Correlated:
    """The covariance with its variances in the order of the names, if they were given with labels."""
    return with_variances_taken(noise, lambda variances: names.vector(variances, f"the variance of {what}"))
