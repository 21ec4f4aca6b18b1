"""A slow model of one state vector, on a pool of 2 processes"""

import multiprocessing
from concurrent.futures import Executor, ProcessPoolExecutor

import numpy as np
import torch
from scipy.integrate import solve_ivp

import torchdarn as td
from benchmarks.common import median_seconds, show


def tendency(_: float, x: np.ndarray) -> list[float]:
    return [10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]]


def slow_step(x: np.ndarray) -> np.ndarray:
    return solve_ivp(tendency, (0, 0.25), x, max_step=5e-4).y[:, -1]


def main() -> None:
    twin = td.simulate(td.Lorenz63(), every=25, steps=250, near_truth=True)
    observations, means = td.Observations(range(1, 11), twin.observations.values, td.Pointwise(), 1.0), []

    def assimilate(executor: Executor | None) -> None:
        means.append(td.assimilate(td.PerMember(slow_step, executor), twin.ensemble, observations, td.ETKF()).mean)

    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        serial, pooled = median_seconds(lambda: assimilate(None), 3), median_seconds(lambda: assimilate(pool), 3)
    found = [f"{serial:.2f}", f"{pooled:.2f}", f"{serial / pooled:.2f}x", torch.equal(means[0], means[-1])]
    show(["in turn, s", "on the pool, s", "speed-up", "same numbers"], found)
