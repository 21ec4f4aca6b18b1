"""Eight twin experiments that are unlike Lorenz-96, and unlike one another."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchdarn as td


@dataclass(frozen=True)
class Twin:
    """The truth and the members are independent draws from the same normal law."""

    model: Callable[..., Tensor]  # (x, t) -> x; any parameters are the last variables, and stay as they are
    operator: Callable[[Tensor], Tensor]
    noise: Any  # R: a variance or a vector
    start: tuple[Any, Any]  # the mean and the standard deviation of each variable
    model_noise: Any  # Q: a vector or a matrix
    every: int
    cycles: int
    members: int
    geometry: td.Geometry | None = None
    noise_is_known: bool = True

    def simulate(self, repeats: int, seed: int) -> tuple[Tensor, Tensor, td.Observations]:
        """The truth [repeat, cycle, state], the first ensemble and the observations."""
        rng = np.random.default_rng(seed)
        mean, deviation = (np.asarray(part, dtype=float) for part in self.start)
        drawn = torch.tensor(rng.normal(mean, deviation, (repeats, self.members + 1, len(mean))))
        covariance = np.asarray(self.model_noise, dtype=float)
        root = np.diag(covariance**0.5) if covariance.ndim == 1 else np.linalg.cholesky(covariance)
        state, path = drawn[:, 0], []
        for step in range(self.every * self.cycles):
            state = self.model(state, step) + torch.tensor(rng.normal(size=state.shape) @ root.T)
            path.append(state)
        truth = torch.stack(path[self.every - 1 :: self.every], dim=1)
        exact = self.operator(truth).numpy()
        values = exact + np.sqrt(self.noise) * rng.normal(size=exact.shape)
        steps = self.every * np.arange(1, self.cycles + 1)
        return truth, drawn[:, 1:], td.Observations(steps, values, self.operator, self.noise)

    def assimilate(self, members: Tensor, observations: td.Observations, filter: Any) -> td.Result:
        model_noise = self.model_noise if self.noise_is_known else 0.0
        return td.assimilate(self.model, members, observations, filter, model_noise, geometry=self.geometry)


def epidemic() -> Twin:
    """Seasonal SIRS in a million people, by days. The state is S, log I and the contact rate; log cases are weekly."""

    def day(x: Tensor, t: float) -> Tensor:
        healthy, log_ill, rate = x.unbind(-1)
        force, ill = rate * (1 + 0.2 * math.cos(2 * math.pi * t / 365)) * healthy / 1e6, log_ill.exp()
        healthy = healthy - force * ill + (1e6 - healthy - ill) / 300
        return torch.stack([healthy, log_ill + force - 0.2, rate], dim=-1)

    start = [5.5e5, 7.5, 0.4], [5e4, 0.7, 0.04]
    return Twin(day, lambda x: x[..., 1:2] - 1.5, 0.04, start, [1e5, 4e-4, 0], 7, 200, 30)


def tracker() -> Twin:
    """A ship at nearly constant velocity, in metres and seconds, seen by range and bearing from the shore."""

    def move(x: Tensor, t: float) -> Tensor:
        return torch.cat([x[..., :2] + 5 * x[..., 2:], x[..., 2:]], dim=-1)

    def radar(x: Tensor) -> Tensor:
        return torch.stack([x[..., :2].square().sum(-1).sqrt(), torch.atan2(x[..., 1], x[..., 0])], dim=-1)

    kicks = 1e-3 * np.kron([[125 / 3, 25 / 2], [25 / 2, 5]], np.eye(2))
    return Twin(move, radar, [100, 4e-4], ([4000, -3000, 3, 4], [600, 600, 1, 1]), kicks, 1, 240, 20)


def diffusion() -> Twin:
    """Heat on a 12 × 12 plate with insulated edges, with smooth random sources and 16 thermometers."""
    points = np.array([(row, column) for row in range(12) for column in range(12)])
    squares = np.square(points[:, None] - points).sum(-1)
    touching = 1.0 * (squares == 1)
    matrix = torch.tensor(0.99 * np.eye(144) + 0.15 * (touching - np.diag(touching.sum(1))))
    sensors = np.flatnonzero((points % 3 == 1).all(1)).tolist()
    sources = 0.02 * np.exp(-squares / 8) + 1e-4 * np.eye(144)
    start = np.zeros(144), np.ones(144)
    return Twin(
        lambda x, t: x @ matrix, lambda x: x[..., sensors], 0.04, start, sources, 2, 240, 24, td.Geometry(points)
    )


def predator_and_prey() -> Twin:
    """Rosenzweig and MacArthur's cycle, in animals. The prey alone is counted, and two rates are unknown."""

    def month(x: Tensor, t: float) -> Tensor:
        prey, predators, growth, death = x.unbind(-1)
        catch = 1 / (prey.abs() + 400)
        prey_rate, predator_rate = growth * (1 - prey / 1200) - 5 * catch * predators, 0.4 * catch * prey - death
        return torch.stack([prey * prey_rate.exp(), predators * predator_rate.exp(), growth, death], dim=-1)

    start = [500, 30, 0.3, 0.21], [100, 6, 0.03, 0.01]
    return Twin(month, lambda x: x[..., :1], 900, start, [9, 0.01, 0, 0], 4, 200, 30)


def pendulum() -> Twin:
    """A driven pendulum in its chaotic range, with no model noise. A camera gives the bob's two coordinates."""

    def swing(x: Tensor, t: float) -> Tensor:
        angle, rate = x.unbind(-1)
        rate = rate + 0.1 * (1.5 * math.cos(t / 15) - rate / 2 - angle.sin())
        return torch.stack([angle + 0.1 * rate, rate], dim=-1)

    def camera(x: Tensor) -> Tensor:
        return torch.stack([x[..., 0].sin(), x[..., 0].cos()], dim=-1)

    return Twin(swing, camera, 0.01, ([0, 0], [0.5, 0.5]), [0, 0], 10, 300, 12)


def river() -> Twin:
    """Eight nonlinear reservoirs in a row, in cubic metres, under storms. Two gauges read the stage in metres."""
    rng = np.random.default_rng(0)
    rain = 2e4 + 4e5 * rng.exponential(size=900) * (rng.uniform(size=900) < 0.08)

    def hour(x: Tensor, t: float) -> Tensor:
        outflow = x * (0.15 * (x.abs() / 3e5).sqrt()).tanh()
        return x - outflow + torch.cat([torch.full_like(x[..., :1], rain[round(t)]), outflow[..., :-1]], dim=-1)

    start = np.full(8, 3e5), np.full(8, 8e4)
    return Twin(hour, lambda x: (x[..., 3::4].abs() / 1e5) ** 0.6, 4e-4, start, [4e8] + [4e6] * 7, 3, 300, 20)


def network() -> Twin:
    """Thirty neurons with random couplings, so that no geometry fits. Half of their firing rates are recorded."""
    couplings = torch.tensor(np.random.default_rng(0).normal(0, 1.8 / 30**0.5, (30, 30)))

    def fire(x: Tensor, t: float) -> Tensor:
        return x + 0.2 * (x.tanh() @ couplings - x)

    return Twin(fire, lambda x: x[..., :15].tanh(), 0.01, (np.zeros(30), np.ones(30)), np.full(30, 1e-4), 3, 300, 24)


def wrong_model() -> Twin:
    """Two masses on springs, shaken by a force that the filter is not told of. One position is measured."""
    stiffness = np.array([[-2.0, 1.0], [1.0, -1.5]])
    rates = np.block([[np.zeros((2, 2)), np.eye(2)], [stiffness, -0.05 * np.eye(2)]])
    matrix = torch.linalg.matrix_exp(0.3 * torch.tensor(rates)).T
    start, shaking = (np.zeros(4), np.ones(4)), [0, 0, 2e-3, 2e-3]
    return Twin(lambda x, t: x @ matrix, lambda x: x[..., :1], 0.01, start, shaking, 1, 600, 20, noise_is_known=False)


PROBLEMS = (epidemic, tracker, diffusion, predator_and_prey, pendulum, river, network, wrong_model)
