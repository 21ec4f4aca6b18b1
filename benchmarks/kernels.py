"""The CPU kernels' share of this CPU's float64 peak, and where a cycle's time goes"""

import cProfile
import math
import pstats
from collections.abc import Callable
from unittest import mock

import numba
import numpy as np
import torch

from benchmarks import map_kernels
from benchmarks.common import median_seconds, run, score, show
from torchdarn.kernels.ensemble import rotation, statistics, transform
from torchdarn.kernels.jit.simd import fma, splat, total
from torchdarn.kernels.jit.threads import workers
from torchdarn.kernels.models import long_lorenz96, lorenz96
from torchdarn.models.lorenz96 import Lorenz96
from torchdarn.numerics.draws import Draws
from torchdarn.run_folder.batch_writer import BatchWriter

BATCH, MEMBERS, SIZE = 64, 24, 40
LARGE = 1, 20, 10**6
STAGES = {
    "forecast": [("cycle.py", "_forecast")],
    "analysis": [("any filter", "_analyse")],
    "statistics": [
        ("cycle.py", "_members"),
        ("cycle.py", "_moments"),
        ("recorder.py", "on_analysis"),
        ("run.py", "_add_series"),
    ],
    "truth and observations": [("sources.py", "stretch")],
    "logging and output": [("batch_writer.py", "take")],
}


@numba.njit(parallel=True)
def _chains(out: np.ndarray, length: int) -> None:
    """Twelve independent chains of four-lane fused multiply-adds."""
    for thread in numba.prange(len(out)):
        x = splat(out[thread])
        a, b, c, d, e, f = splat(1.0), splat(2.0), splat(3.0), splat(4.0), splat(5.0), splat(6.0)
        g, h, i, j, k, m = a + f, b + f, c + f, d + f, e + f, f + f
        for _ in range(length):
            a, b, c, d, e, f = fma(a, x, x), fma(b, x, x), fma(c, x, x), fma(d, x, x), fma(e, x, x), fma(f, x, x)
            g, h, i, j, k, m = fma(g, x, x), fma(h, x, x), fma(i, x, x), fma(j, x, x), fma(k, x, x), fma(m, x, x)
        out[thread] = total(a + b + c + d + e + f + g + h + i + j + k + m)


def peak_flops() -> float:
    threads, length = workers(10**6), 10**7
    return threads * length * 96 / median_seconds(lambda: _chains(np.full(threads, 0.5), length))


def transform_flops(misfits: torch.Tensor) -> float:
    """Of one transform: the Gram matrix, and the products that Newton-Schulz needs at this condition number."""
    members, sensors = misfits.shape
    anomalies = misfits - misfits.mean(0)
    lowest, iterations = (1 + torch.linalg.matrix_norm(anomalies @ anomalies.mT).item() / (members - 1)) ** -0.5, 0
    while 1 - lowest >= 1e-14:
        scaled = math.sqrt(3 / (1 + lowest + lowest**2)) * lowest
        lowest, iterations = scaled * (3 - scaled**2) / 2, iterations + 1
    return 2 * members**2 * (sensors + members * (3 * iterations - 3))


def _rate(flops: float, work: Callable[[], object]) -> float:
    return 20 * BATCH * flops / median_seconds(lambda: [work() for _ in range(20)])


def _rates() -> dict[str, float]:
    ensemble = torch.randn(BATCH, MEMBERS, SIZE, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    misfits, forcing, few = 0.2 * ensemble, ensemble.new_full([BATCH], 8), ensemble[:, :7].contiguous()
    draws, values = Draws.seeded([0] * BATCH, range(BATCH), "cpu"), MEMBERS * SIZE
    near, taper = (torch.arange(SIZE)[:, None] + torch.arange(29)) % SIZE, ensemble.new_ones(1, SIZE, 29)
    paper = run("repeats=64 steps=100 device=cpu")
    whole, local = transform_flops(misfits[0]) + 2 * MEMBERS * values, SIZE * transform_flops(0.2 * few[0, :, :29])
    return {
        "SPSA iteration, cubic": 25 * 64 * score(paper, "iterations") * (20 * 20 + 20 * 2) / paper["seconds"],
        "Lorenz-96, 4 steps": _rate(
            4 * 35 * values, lambda: lorenz96.forecast(Lorenz96(), ensemble, {"forcing": forcing}, 4)
        ),
        "ETKF transform, N = 24": _rate(whole, lambda: transform.global_transform(ensemble, misfits)),
        "LETKF transform, N = 7": _rate(local, lambda: transform.local_transform(few, 0.2 * few, near, taper)),
        "rotation": _rate(2 * (MEMBERS + 3) * values, lambda: rotation.rotate(ensemble, draws, 1)),
        "innovation χ²": _rate(
            2 * MEMBERS * values + MEMBERS**3 / 3, lambda: statistics.innovation_statistics(misfits)
        ),
        "CRPS and ranks": _rate(1.5 * MEMBERS * values, lambda: statistics.ensemble_scores(ensemble, ensemble[:, 0])),
        "mean and spread": _rate(4 * values, lambda: statistics.moments(ensemble)),
    }


def _large_lines(peak: float) -> list[list[str]]:
    ensemble = torch.randn(LARGE, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    (_, members, size), state, forcing = LARGE, ensemble[:, :1].clone(), {"forcing": ensemble.new_full([1], 8)}
    model = Lorenz96(size, dt=0.01)
    draws, values = Draws.seeded([0], [0], "cpu"), members * size
    works = {
        "Lorenz-96, 10 steps": (
            10 * 35 * values,
            lambda: long_lorenz96.forecast_long_ring(model, ensemble, forcing, 10),
        ),
        "the same for one state": (10 * 35 * size, lambda: long_lorenz96.forecast_long_ring(model, state, forcing, 10)),
        "rotation": (2 * (members + 3) * values, lambda: rotation.rotate(ensemble, draws, 1)),
        "innovation χ²": (2 * members * values, lambda: statistics.innovation_statistics(ensemble)),
        "CRPS and ranks": (1.5 * members * values, lambda: statistics.ensemble_scores(ensemble, state[:, 0])),
        "mean and spread": (4 * values, lambda: statistics.moments(ensemble)),
    }
    seconds = {name: median_seconds(work, 5) for name, (_, work) in works.items()}
    return [[name, f"{1e3 * own:.0f}", f"{works[name][0] / own / peak:.0%}"] for name, own in seconds.items()]


def _profile(command: str) -> list[str]:
    run(f"{command} steps=404")
    profile = cProfile.Profile()
    with mock.patch.object(BatchWriter, "open", lambda _: profile):  # it surrounds the cycling
        run(f"{command} steps=1000 repeats=64 baseline=false")
    stats = pstats.Stats(profile).strip_dirs()
    spent = {(file, name): entry[3] for (file, _, name), entry in stats.stats.items()}
    spent["any filter", "_analyse"] = max(own for (_, name), own in spent.items() if name == "_analyse")  # they nest
    shares = [sum(spent.get(function, 0) for function in functions) / stats.total_tt for functions in STAGES.values()]
    return [f"{share:.0%}" for share in (*shares, 1 - sum(shares))]


def main() -> None:
    peak = peak_flops()
    lines = [[name, f"{rate / 1e9:.1f}", f"{rate / peak:.0%}"] for name, rate in _rates().items()]
    show(["kernel, batch 64", "GFLOP/s", "of peak"], ["peak (256-bit FMA)", f"{peak / 1e9:.1f}", ""], *lines)
    show([f"kernel, N = {LARGE[1]}, m = {LARGE[2]:,}", "ms", "of peak"], *_large_lines(peak))
    show(*map_kernels.lines(peak))
    cases = {name: f"experiment=sakov_oke_{name}" for name in ("etkf", "letkf")}
    cases |= {name: f"filter={name}" for name in ("ietkf_rn", "guarded_map")}
    columns = [[name, *_profile(command)] for name, command in cases.items()]
    show(*map(list, zip(["share of the time, batch 64", *STAGES, "the rest"], *columns, strict=True)))
