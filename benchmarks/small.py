"""A user's NumPy Lorenz-63, one experiment, N = 20, observed at each step, against a plain NumPy ETKF loop"""

import statistics
import time
from collections.abc import Callable

import numpy as np

import torchdarn as td
from benchmarks.common import reach, show

MEMBERS, CYCLES, ROUNDS = 20, 2000, 7
VARIANCE, INFLATION = 2.0, 1.005
SCORED = slice(CYCLES // 5, None)


def tendency(states: np.ndarray) -> np.ndarray:
    x, y, z = states[..., 0], states[..., 1], states[..., 2]
    return np.stack([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z], axis=-1)


def step(states: np.ndarray, dt: float = 0.01) -> np.ndarray:
    first = tendency(states)
    second = tendency(states + dt / 2 * first)
    third = tendency(states + dt / 2 * second)
    return states + dt / 6 * (first + 2 * second + 2 * third + tendency(states + dt * third))


def plain_loop(members: np.ndarray, observed: np.ndarray) -> np.ndarray:
    means = []
    for values in observed:
        mean = (members := step(members)).mean(0)
        scaled = (anomalies := members - mean) / np.sqrt(VARIANCE * (MEMBERS - 1))
        gains, modes = np.linalg.eigh(np.eye(MEMBERS) + scaled @ scaled.T)
        means.append(mean + (modes / gains) @ modes.T @ scaled @ (values - mean) @ scaled)
        members = means[-1] + INFLATION * (modes / np.sqrt(gains)) @ modes.T @ anomalies
    return np.array(means)


def main() -> None:
    generator, path = np.random.default_rng(0), [np.array([1.509, -1.531, 25.46])]
    for _ in range(CYCLES):
        path.append(step(path[-1]))
    truth = np.array(path[1:])
    observed = truth + generator.normal(0, VARIANCE**0.5, truth.shape)
    members = path[0] + generator.normal(0, VARIANCE**0.5, (MEMBERS, 3))
    observations = td.Observations(steps=range(1, CYCLES + 1), values=observed, operator=lambda x: x, noise=VARIANCE)

    def ours(filter: td.Filter) -> Callable[[], np.ndarray]:
        return lambda: td.assimilate(step, members, observations, filter, progress=False).mean[0].numpy()

    sides = {
        "NumPy loop": (lambda: plain_loop(members, observed), None),
        "ETKF": (ours(td.ETKF(inflation=INFLATION)), 1.5),
        "GuardedMAP": (ours(td.GuardedMAP()), 4.0),
    }
    errors = {name: np.sqrt(np.square(work() - truth).mean(1))[SCORED].mean() for name, (work, _) in sides.items()}
    times: dict[str, list[float]] = {name: [] for name in sides}
    for _ in range(ROUNDS):
        for name, (work, _) in sides.items():
            began = time.perf_counter()
            work()
            times[name].append(time.perf_counter() - began)
    lines = [["", "µs a cycle", "RMSE", "times the loop's"]]
    for name, (_, most) in sides.items():
        seconds = statistics.median(times[name])
        ratio = seconds / statistics.median(times["NumPy loop"])
        lines.append([name, f"{seconds / CYCLES * 1e6:,.0f}", f"{errors[name]:.3f}", f"{ratio:.2f}"])
        if most is not None:
            reach(f"NumPy Lorenz-63, {name}: times the loop's time", ratio, most=most, rmse=errors[name])
    show(*lines)
