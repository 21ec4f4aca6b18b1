"""A slow model of one state vector, on a pool of 2 processes"""

import multiprocessing
import statistics
import time
from collections.abc import Callable
from concurrent.futures import Executor, ProcessPoolExecutor
from functools import partial
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

import torchdarn as td
from benchmarks.common import show


def tendency(_: float, x: np.ndarray) -> list[float]:
    return [10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]]


def slow_step(x: np.ndarray) -> np.ndarray:
    return solve_ivp(tendency, (0, 0.25), x, max_step=5e-4).y[:, -1]


def waiting_step(x: np.ndarray) -> np.ndarray:
    """As for a program that runs elsewhere."""
    time.sleep(0.03)
    return solve_ivp(tendency, (0, 0.25), x).y[:, -1]


def speed_up(work: Callable[[Executor | None], Any], pool: Executor) -> tuple[str, bool]:
    """The median of five pairs of runs, and whether their results are equal."""
    ratios, results = [], [work(pool)]
    for _ in range(5):
        times = [time.perf_counter()]
        for executor in (None, pool):
            results.append(work(executor))
            times.append(time.perf_counter())
        ratios.append((times[1] - times[0]) / (times[2] - times[1]))
    return f"{statistics.median(ratios):.2f}x", all(np.array_equal(results[0], one) for one in results)


def main() -> None:
    twin = td.simulate(td.Lorenz63(), every=25, steps=75, near_truth=True)
    observations = td.Observations([1, 2, 3], twin.observations.values, td.Pointwise(), 1.0)

    def assimilate(step: Callable[[np.ndarray], np.ndarray], executor: Executor | None) -> np.ndarray:
        return td.assimilate(td.PerMember(step, executor), twin.ensemble, observations, td.ETKF()).mean.numpy()

    def bare(executor: Executor | None) -> list[np.ndarray]:
        return list((map if executor is None else executor.map)(slow_step, [*twin.ensemble[0].numpy()] * 3))

    works = {
        "assimilate, a model that computes": partial(assimilate, slow_step),
        "the same calls by the pool's own map": bare,
        "assimilate, a model that waits": partial(assimilate, waiting_step),
    }
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        show(["", "speed-up", "same numbers"], *([name, *speed_up(work, pool)] for name, work in works.items()))
