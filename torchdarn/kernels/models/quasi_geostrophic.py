"""Forecasts of the double gyre, a member at a time, so that its fields stay in the cache.

(∇² - F)ψ = q takes a sine transform along x only, and is then tridiagonal along y. Folding each row about its middle
parts the odd waves from the even ones, and halves the products again. It equals the torch code to rounding.
"""

import math
from functools import lru_cache

import numpy as np
import torch
from numba import prange
from torch import Tensor

from torchdarn.kernels.ensemble import statistics
from torchdarn.kernels.jit.bridge import to_array, to_tensor
from torchdarn.kernels.jit.compiling import compiled, inlined
from torchdarn.kernels.jit.simd import LANES, Lanes, fma, load, splat, store
from torchdarn.kernels.jit.threads import Threaded, workers
from torchdarn.kernels.linalg.matrices import multiply
from torchdarn.models.built_in import Forecast
from torchdarn.models.quasi_geostrophic import QuasiGeostrophic


@lru_cache(maxsize=16)
def _solver(side: int, froude: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For the odd waves and for the even: the folded transform, its inverse, and the elimination's inverse pivots."""
    cells, half = side - 1, (side - 1) // 2
    places = np.arange(1, -(-half // LANES) * LANES + 1)
    waves = np.stack([2 * places - 1, 2 * places])[:, None]
    sines = (
        np.sin(places[:, None] * waves % (2 * cells) * (np.pi / cells)) * (waves < cells) * (places <= half)[:, None]
    )
    forward = sines * np.where(2 * places == cells, 0.5, 1)[:, None] * (2 / cells**3)  # folding doubles the middle
    diagonal = -2 - 4 * np.sin(waves[:, 0] * (np.pi / 2 / cells)) ** 2 - froude / cells**2
    pivots = np.zeros((2, side - 2, len(places)))
    for row in range(side - 2):
        pivots[:, row] = 1 / (diagonal - pivots[:, row - 1])
    return forward, np.ascontiguousarray(sines.swapaxes(1, 2)), pivots


@inlined
def _five_points(field: np.ndarray, at: int, width: int) -> Lanes:
    around = (load(field, at + 1) + load(field, at - 1)) + (load(field, at + width) + load(field, at - width))
    return fma(splat(-4.0), load(field, at), around)


@compiled
def _laplacian(field: np.ndarray, out: np.ndarray) -> None:
    side, width = field.shape
    for y in range(1, side - 1):
        for at in range(y * width + 1, y * width + side - 1, LANES):
            store(out, at, _five_points(field, at, width))
        out[y, side - 1] = 0.0


@compiled
def _folded_change(
    a: np.ndarray, b: np.ndarray, bent: np.ndarray, friction: float, rossby: float, out: np.ndarray
) -> None:
    """q_t from the stream function `a`, its Laplacian `b`, and the Laplacian of that."""
    side, width = a.shape
    cells, row = float(side - 1), np.empty(width)
    drift, advection, damping = splat(-cells / 2), splat(-rossby * cells**4 / 12), splat(-friction * cells**6)
    for y in range(1, side - 1):
        wind = splat(-2 * math.pi * math.sin(y * (2 * math.pi / cells)))
        for x in range(0, side - 2, LANES):
            at = y * width + x + 1
            up, down = at + width, at - width
            east, west, north, south = load(a, at + 1), load(a, at - 1), load(a, up), load(a, down)
            # The Jacobian, gathered by the eight neighbours of b.
            total = load(b, up) * ((east - west) + (load(a, up + 1) - load(a, up - 1)))
            total = fma(load(b, down), (west - east) + (load(a, down - 1) - load(a, down + 1)), total)
            total = fma(load(b, at + 1), (south - north) + (load(a, down + 1) - load(a, up + 1)), total)
            total = fma(load(b, at - 1), (north - south) + (load(a, up - 1) - load(a, down - 1)), total)
            total = fma(load(b, up + 1), east - north, fma(load(b, up - 1), north - west, total))
            total = fma(load(b, down + 1), south - east, fma(load(b, down - 1), west - south, total))
            linear = fma(damping, _five_points(bent, at, width), fma(drift, east - west, wind))
            store(row, x, fma(advection, total, linear))
        odd, even, mirrored = out[0, y - 1], out[1, y - 1], row[side - 3 :: -1]
        for x in range((side - 1) // 2):
            odd[x], even[x] = row[x] + mirrored[x], row[x] - mirrored[x]


@compiled
def _eliminate(spectrum: np.ndarray, pivots: np.ndarray) -> None:
    width = pivots.shape[1]
    for at in range(0, pivots.size, LANES):
        before = load(spectrum, at - width) if at >= width else splat(0.0)
        store(spectrum, at, (load(spectrum, at) - before) * load(pivots, at))
    for at in range(pivots.size - width - LANES, -1, -LANES):
        store(spectrum, at, load(spectrum, at) - load(pivots, at) * load(spectrum, at + width))


@compiled
def _stage(
    folded: np.ndarray, start: np.ndarray, end: np.ndarray, ahead: np.ndarray, reach: float, share: float
) -> None:
    """Unfold ψ_t. Add its `share` to the step's `end`, and put the next stage's point `ahead`."""
    side, width = start.shape
    row = np.zeros(width)
    mirrored = row[side - 3 :: -1]
    for y in range(1, side - 1):
        odd, even = folded[0, y - 1], folded[1, y - 1]
        for x in range((side - 1) // 2):
            row[x], mirrored[x] = odd[x] + even[x], odd[x] - even[x]
        for x in range(0, side - 2, LANES):
            at, slope = y * width + x + 1, load(row, x)
            store(end, at, fma(splat(share), slope, load(end, at)))
            store(ahead, at, fma(splat(reach), slope, load(start, at)))


@Threaded
def _step(
    states: np.ndarray, friction: np.ndarray, rossby: float, dt: float, solver: tuple, shares: int, out: np.ndarray
) -> None:
    forward, backward, pivots = solver
    count, side = states.shape[:2]
    for task in prange(shares):
        fields = np.zeros((5, side, (side + 1) // LANES * LANES + LANES))  # the last vector of a row may overhang
        start, end, point, vorticity, bent = fields[0], fields[1], fields[2], fields[3], fields[4]
        folded = np.zeros((2, (side + 1) // LANES * LANES, pivots.shape[2]))
        spectrum = np.empty(folded.shape[1:])
        for member in range(count * np.int64(task) // shares, count * (np.int64(task) + 1) // shares):
            for y in range(1, side - 1):
                given, first, second = states[member, y, 1:], start[y, 1:], end[y, 1:]
                for x in range(side - 2):
                    first[x] = second[x] = given[x]
            for stage in range(4):
                stream = point if stage else start
                _laplacian(stream, vorticity)
                _laplacian(vorticity, bent)
                _folded_change(stream, vorticity, bent, friction[member], rossby, folded)
                for parity in range(2):
                    multiply(folded[parity], False, forward[parity], (side - 1) // 2, spectrum)
                    _eliminate(spectrum, pivots[parity])
                    multiply(spectrum, False, backward[parity], (side - 1) // 2, folded[parity])
                _stage(folded, start, end, point, dt if stage == 2 else dt / 2, dt / 3 if 0 < stage < 3 else dt / 6)
            for y in range(side):
                found, kept = end[y], out[member, y]
                for x in range(side):
                    kept[x] = found[x]


def forecast(model: QuasiGeostrophic, ensemble: Tensor, values: dict[str, Tensor], steps: int) -> Forecast:
    """Mirrors `quasi_geostrophic.forecast`."""
    side, friction = model.side, values["friction"]
    frictions, history = np.repeat(to_array(friction), ensemble.shape[1]), []
    shares = workers(len(frictions))
    for _ in range(steps):
        states = to_array(ensemble).reshape(-1, side, side)
        out = np.empty_like(states)
        _step(shares, states, frictions, model.rossby, model.dt, _solver(side, model.froude), shares, out)
        ensemble = to_tensor(out.reshape(ensemble.shape), ensemble)
        history.append(statistics.moments(ensemble))
    means, spreads = (torch.stack(parts, 1) for parts in zip(*history, strict=True))
    return ensemble, means, spreads
