"""Linear fields with correlated model noise and fewer members than variables, where the Kalman filter is exact."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from scipy.spatial.distance import cdist

import torchdarn as td

MEMBERS, CYCLES = 20, 75
SCORED = slice(CYCLES // 3, None)


class Score(NamedTuple):
    errors: np.ndarray  # the RMSE of each repeat, over the Kalman filter's
    coverage: float  # of the 90 % intervals

    @property
    def error(self) -> float:
        return float(np.mean(self.errors**2) ** 0.5)


@dataclass(frozen=True)
class Field:
    """x ← M x + N(0, Q) and y = H x + N(0, R I). The truth and the members start as draws from N(0, Q)."""

    model: np.ndarray
    model_noise: np.ndarray
    operator: np.ndarray
    noise: float
    geometry: td.Geometry | None
    every: int = 1  # steps between observations
    units: np.ndarray | float = 1.0  # the filter is given each variable times these

    def simulate(self, repeats: int, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The truth [repeat, cycle, state], the members and the observed values."""
        rng, root, steps = np.random.default_rng(seed), np.linalg.cholesky(self.model_noise), self.every * CYCLES
        members, kicks = np.split(rng.normal(size=(repeats, MEMBERS + 1 + steps, len(root))) @ root.T, [MEMBERS], 1)
        state = kicks[:, 0]
        path = np.stack([state := state @ self.model.T + kicks[:, 1 + step] for step in range(steps)], axis=1)
        truth = path[:, self.every - 1 :: self.every]
        exact = truth @ self.operator.T
        return truth, members, exact + self.noise**0.5 * rng.normal(size=exact.shape)

    def kalman_means(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those of the filter, and of the smoother in the form of Durbin and Koopman, which keeps no covariances."""
        step, operator = sparse.csr_array(self.model), sparse.csr_array(self.operator)
        model, noise = sparse.eye_array(len(self.model)), np.zeros_like(self.model)
        for _ in range(self.every):
            model, noise = step @ model, step @ (step @ noise).T + self.model_noise
        mean, covariance, means, history = np.zeros((len(self.model), len(values))), self.model_noise, [], []
        for observed in values.transpose(1, 2, 0):
            mean, covariance = model @ mean, model @ (model @ covariance).T + noise
            cross = operator @ covariance
            inverse = np.linalg.inv(operator @ cross.T + self.noise * np.eye(len(cross)))
            history.append((gain := inverse @ cross, weights := inverse @ (observed - operator @ mean)))
            mean, covariance = mean + cross.T @ weights, covariance - cross.T @ gain
            covariance = (covariance + covariance.T) / 2
            means.append(mean)
        adjoints = [np.zeros_like(mean)]
        for gain, weights in history[::-1]:
            adjoints.insert(0, (later := model.T @ adjoints[0]) + operator.T @ (weights - gain @ later))
        mean = self.model_noise @ (model.T @ adjoints[0])
        smoothed = [mean := model @ mean + noise @ adjoint for adjoint in adjoints[:-1]]
        return np.stack(means).transpose(2, 0, 1), np.stack(smoothed).transpose(2, 0, 1)

    def assimilate(self, members: np.ndarray, values: np.ndarray, filter: td.Filter, smooth: bool | int) -> td.Result:
        units = self.units * np.ones(len(self.model))
        model, operator = torch.tensor(self.model.T * units / units[:, None]), torch.tensor((self.operator / units).T)
        observations = td.Observations(
            self.every * np.arange(1, CYCLES + 1), values, lambda x: x @ operator, self.noise
        )
        given = members * units, observations, filter, self.model_noise * np.outer(units, units)
        return td.assimilate(lambda x: x @ model, *given, geometry=self.geometry, smooth=smooth)

    def scores(self, filter: td.Filter, repeats: int, seed: int, smooth: bool | int = False) -> list[Score]:
        """Of the filter; and with `smooth`, of its smoother and of the exact one, which has no coverage."""
        truth, members, values = self.simulate(repeats, seed)
        result, exact = self.assimilate(members, values, filter, smooth), self.kalman_means(values)
        least = np.square(exact[0] - truth)[:, SCORED].mean()

        def score(mean: np.ndarray, spread: np.ndarray | float = np.nan) -> Score:
            errors, inside = (mean - truth)[:, SCORED], (np.abs(mean - truth) < 1.645 * spread)[:, SCORED]
            return Score(np.sqrt(np.square(errors).mean((1, 2)) / least), float(inside.mean()))

        pairs = [(result.mean, result.spread), *[(result.smoothed, result.smoothed_spread)] * bool(smooth)]
        return [score(*(own.numpy() / self.units for own in pair)) for pair in pairs] + [score(exact[1])] * bool(smooth)


def make_field(
    shape: tuple[int, ...],
    length: float,
    spacing: int,
    reach: int = 0,
    noise: float = 0.04,
    damping: float = 0.98,
    drift: float = 0.44,
    smooth: bool = True,
) -> Field:
    """A field that drifts round a ring, or along a plane. Each sensor averages the cells within its `reach`."""
    points, cells = np.argwhere(np.ones(shape)), np.arange(np.prod(shape)).reshape(shape)
    places, upwind, identity = (
        points,
        np.c_[cells[..., :1], cells[..., :-1]] if len(shape) > 1 else np.roll(cells, 1),
        np.eye(cells.size),
    )
    if len(shape) == 1:
        angles = 2 * np.pi * cells / cells.size
        places = cells.size / (2 * np.pi) * np.stack([np.cos(angles), np.sin(angles)], axis=1)
    distances = cdist(places, places)
    correlations = np.exp(-((distances / length) ** 2) / 2) + 1e-3 * identity if smooth else np.exp(-distances / length)
    reads = distances[(points % spacing == 0).all(1)] <= reach
    model = damping * ((1 - drift) * identity + drift * identity[upwind.ravel()])
    geometry = td.Geometry(points, period=cells.size if len(shape) == 1 else None)
    return Field(model, 0.04 * correlations, reads / reads.sum(1, keepdims=True), noise, geometry)


def with_second_field(field: Field, unit: float) -> Field:
    """The first field drives another in the same places, in other units. Half of the first's sensors are left out."""
    identity, geometry = np.eye(len(field.model)), field.geometry
    assert geometry is not None
    return replace(
        field,
        model=np.block([[field.model, 0 * identity], [0.3 * identity, 0.6 * identity]]),
        model_noise=np.kron(np.eye(2), field.model_noise),
        operator=np.vstack([np.kron([1, 0], field.operator[::2]), np.kron([0, 1], field.operator)]),
        geometry=td.Geometry(np.vstack([geometry.points] * 2), [period or None for period in geometry.periods]),
        units=np.repeat([1, unit], len(identity)),
    )


def random_field(seed: int, least: int, most: int) -> tuple[Field, str]:
    """One with about `least` to `most` variables, and its description."""
    rng = np.random.default_rng(seed)
    count, dimensions, smooth = int(rng.choice([1, 1, 2])), int(rng.choice([1, 2])), rng.uniform() < 0.6
    size = np.exp(rng.uniform(np.log(least), np.log(most)))
    side = round((size / count) ** (1 / dimensions))
    length = round(float(np.exp(rng.uniform(0, np.log(max(side / (8 if dimensions == 1 else 4), 1))))), 1)
    spacing = min(int(rng.choice([1, 2, 4, 8] if dimensions == 1 else [1, 2, 3, 5])), side // 3)
    reach = int(rng.integers(1, max(min(side // 9, 36), 1) + 1)) * (rng.uniform() < 0.35)
    noise, damping, drift = 10 ** rng.uniform(-3, -0.5), rng.uniform(0.9, 0.98), rng.choice([0, 0.2, 0.44])
    field = make_field((side,) * dimensions, length, spacing, reach, noise, damping, drift, smooth)
    field = with_second_field(field, 10 ** rng.uniform(-4, 4)) if count == 2 else field
    field = replace(field, every=int(rng.choice([1, 1, 1, 3])))
    words = (
        f"{'two fields of ' * (count == 2)}{' × '.join([str(side)] * dimensions)}, {'smooth' if smooth else 'rough'}"
    )
    sensors = f"{len(field.operator)} sensors{f' of reach {reach}' * (reach > 0)}, R = {noise:.1g}"
    return field, f"{words} over {length:g}; {sensors}{', every 3 steps' * (field.every > 1)}"


def rough_ring() -> Field:
    return make_field((100,), 1.5, spacing=2)


def smooth_ring() -> Field:
    return make_field((200,), 20, spacing=4)


def sparse_sensors() -> Field:
    return make_field((520,), 60, spacing=10)


def wide_sensors() -> Field:
    return make_field((400,), 3, spacing=10, reach=35, noise=1e-3)


def smooth_plane() -> Field:
    return make_field((16, 16), 4, spacing=2, damping=0.95, drift=0)


def no_geometry() -> Field:
    """A ring whose variables are shuffled, so that the one which stands in for a geometry is wrong."""
    ring, order = make_field((60,), 6, spacing=3), np.random.default_rng(0).permutation(60)
    pairs = np.ix_(order, order)
    return Field(ring.model[pairs], ring.model_noise[pairs], ring.operator[:, order], ring.noise, None)


FIELDS = (rough_ring, smooth_ring, sparse_sensors, wide_sensors, smooth_plane, no_geometry)
