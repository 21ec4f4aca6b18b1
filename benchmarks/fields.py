"""Linear fields with correlated model noise and fewer members than variables, where the Kalman filter is exact."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.spatial.distance import cdist

import torchdarn as td

MEMBERS, CYCLES = 20, 75
SCORED = slice(CYCLES // 3, None)


@dataclass(frozen=True)
class Field:
    """x ← M x + N(0, Q) and y = H x + N(0, R I). The truth and the members start as draws from N(0, Q)."""

    model: np.ndarray
    model_noise: np.ndarray
    operator: np.ndarray
    noise: float
    geometry: td.Geometry | None

    def simulate(self, repeats: int, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The truth [repeat, cycle, state], the members and the observed values."""
        rng, root = np.random.default_rng(seed), np.linalg.cholesky(self.model_noise)
        members, kicks = np.split(rng.normal(size=(repeats, MEMBERS + 1 + CYCLES, len(root))) @ root.T, [MEMBERS], 1)
        state = kicks[:, 0]
        truth = np.stack([state := state @ self.model.T + kicks[:, 1 + cycle] for cycle in range(CYCLES)], axis=1)
        exact = truth @ self.operator.T
        return truth, members, exact + self.noise**0.5 * rng.normal(size=exact.shape)

    def kalman_means(self, values: np.ndarray) -> np.ndarray:
        mean, covariance, means = np.zeros((len(values), len(self.model))), self.model_noise, []
        for observed in values.swapaxes(0, 1):
            mean, covariance = mean @ self.model.T, self.model @ covariance @ self.model.T + self.model_noise
            cross = self.operator @ covariance
            gain = np.linalg.solve(cross @ self.operator.T + self.noise * np.eye(len(cross)), cross)
            mean, covariance = mean + (observed - mean @ self.operator.T) @ gain, covariance - cross.T @ gain
            covariance = (covariance + covariance.T) / 2
            means.append(mean)
        return np.stack(means, axis=1)

    def errors(self, filter: td.Filter, repeats: int, seed: int) -> np.ndarray:
        """The RMSE of each repeat, over the Kalman filter's."""
        truth, members, values = self.simulate(repeats, seed)
        model, operator = torch.tensor(self.model.T), torch.tensor(self.operator.T)
        observations = td.Observations(range(1, CYCLES + 1), values, lambda x: x @ operator, self.noise)
        given = members, observations, filter, self.model_noise
        ours = td.assimilate(lambda x: x @ model, *given, geometry=self.geometry).mean.numpy()
        found, exact = (np.square(own - truth)[:, SCORED].mean((1, 2)) for own in (ours, self.kalman_means(values)))
        return np.sqrt(found / exact)


def _noise_over(points: np.ndarray, length: float) -> np.ndarray:
    return 0.04 * (np.exp(-cdist(points, points, "sqeuclidean") / (2 * length**2)) + 1e-3 * np.eye(len(points)))


def _ring(size: int, length: float, every: int, reach: int = 0, noise: float = 0.04) -> Field:
    """A field that drifts round a ring. Each sensor averages the cells within its `reach`."""
    angles, identity = 2 * np.pi * np.arange(size) / size, np.eye(size)
    points = size / (2 * np.pi) * np.stack([np.cos(angles), np.sin(angles)], axis=1)
    averages = np.mean([np.roll(identity, lag, 1) for lag in range(-reach, reach + 1)], axis=0)
    drift = 0.55 * identity + 0.43 * np.roll(identity, 1, 0)
    return Field(drift, _noise_over(points, length), averages[::every], noise, td.Geometry.ring(size))


def rough_ring() -> Field:
    return _ring(100, 1.5, every=2)


def smooth_ring() -> Field:
    return _ring(200, 20, every=4)


def sparse_sensors() -> Field:
    return _ring(520, 60, every=10)


def wide_sensors() -> Field:
    return _ring(120, 3, every=6, reach=10, noise=1e-3)


def smooth_plane() -> Field:
    points = np.argwhere(np.ones((16, 16)))
    observed = (points % 2 == 0).all(1)
    return Field(0.95 * np.eye(256), _noise_over(points, 4), np.eye(256)[observed], 0.04, td.Geometry(points))


def no_geometry() -> Field:
    """A ring whose variables are shuffled, so that the one which stands in for a geometry is wrong."""
    ring, order = _ring(60, 6, every=3), np.random.default_rng(0).permutation(60)
    pairs = np.ix_(order, order)
    return Field(ring.model[pairs], ring.model_noise[pairs], ring.operator[:, order], ring.noise, None)


FIELDS = (rough_ring, smooth_ring, sparse_sensors, wide_sensors, smooth_plane, no_geometry)
