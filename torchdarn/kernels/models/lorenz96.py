"""Lorenz-96 forecasts with four members in the lanes, all steps of an experiment while it is in the cache.

The operations are those of the torch code, in its order and unfused, so both give the same trajectory bit for bit.
"""

import math

import numpy as np
from numba import prange
from torch import Tensor

from torchdarn.kernels.jit.bridge import to_array, to_tensor
from torchdarn.kernels.jit.compiling import compiled, inlined
from torchdarn.kernels.jit.simd import LANES, Lanes, fma, load, padded, splat, store, total, transposed_block
from torchdarn.kernels.jit.threads import Threaded
from torchdarn.models.built_in import Forecast
from torchdarn.models.lorenz96 import Lorenz96


@inlined
def put_stage(
    state: np.ndarray, ahead: np.ndarray, slopes: np.ndarray, at: int, slope: Lanes, dt: float, stage: int
) -> None:
    if stage == 3:
        store(ahead, at, load(state, at) + splat(dt / 6) * (load(slopes, at) + slope))
    else:
        store(slopes, at, slope if stage == 0 else load(slopes, at) + splat(2.0) * slope)
        store(ahead, at, load(state, at) + splat(dt if stage == 2 else dt / 2) * slope)


@inlined
def _stage(
    state: np.ndarray, point: np.ndarray, ahead: np.ndarray, slopes: np.ndarray, forcing: float, dt: float, stage: int
) -> None:
    """Add the tendency at `point` to `slopes`, and write the next stage's point to `ahead`."""
    end = state.size
    two_back, back, here = load(point, end - 2 * LANES), load(point, end - LANES), load(point, 0)
    for at in range(0, end, LANES):
        front = load(point, at + LANES if at + LANES < end else 0)
        slope = (front - two_back) * back - here + splat(forcing)
        put_stage(state, ahead, slopes, at, slope, dt, stage)
        two_back, back, here = back, here, front


@compiled
def _step(state: np.ndarray, scratch: np.ndarray, forcing: float, dt: float) -> None:
    first, second, slopes = scratch[0], scratch[1], scratch[2]
    _stage(state, state, first, slopes, forcing, dt, 0)
    _stage(state, first, second, slopes, forcing, dt, 1)
    _stage(state, second, first, slopes, forcing, dt, 2)
    _stage(state, first, state, slopes, forcing, dt, 3)


@compiled
def moments_in_lanes(groups: np.ndarray, real: np.ndarray, members: int, mean: np.ndarray) -> float:
    size = len(mean)
    squares = splat(0.0)
    for variable in range(size):
        summed, local = splat(0.0), splat(0.0)
        for group in range(len(groups)):
            summed = fma(load(groups, (group * size + variable) * LANES), load(real, group * LANES), summed)
        mean[variable] = total(summed) / members
        for group in range(len(groups)):
            anomaly = load(groups, (group * size + variable) * LANES) - splat(mean[variable])
            local = fma(anomaly * anomaly, load(real, group * LANES), local)
        squares = squares + local
    return math.sqrt(total(squares) / (size * max(members - 1, 1)))


@compiled
def to_lanes(ensemble: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """[group, variable, lane], and which slots hold real members."""
    members, size = ensemble.shape
    whole = size // LANES * LANES
    groups, real = np.empty((padded(members) // LANES, size, LANES)), np.empty(padded(members))
    for slot in range(len(real)):
        real[slot] = slot < members
    for group in range(len(groups)):
        first, last = group * LANES, members - 1
        one, two, three, four = first, min(first + 1, last), min(first + 2, last), min(first + 3, last)
        rows, own = (ensemble[one], ensemble[two], ensemble[three], ensemble[four]), groups[group]
        for at in range(0, whole, LANES):
            columns = transposed_block(load(rows[0], at), load(rows[1], at), load(rows[2], at), load(rows[3], at))
            for offset, column in enumerate(columns):
                store(own, (at + offset) * LANES, column)
        for variable in range(whole, size):
            own[variable, 0], own[variable, 1] = rows[0][variable], rows[1][variable]
            own[variable, 2], own[variable, 3] = rows[2][variable], rows[3][variable]
    return groups, real


@compiled
def from_lanes(groups: np.ndarray, out: np.ndarray) -> None:
    members, size = out.shape
    filled, whole = members // LANES * LANES, size // LANES * LANES
    for first in range(0, filled, LANES):
        for variable in range(0, whole, LANES):
            at = first * size + variable * LANES
            rows = transposed_block(load(groups, at), load(groups, at + 4), load(groups, at + 8), load(groups, at + 12))
            for offset, row in enumerate(rows):
                store(out, (first + offset) * size + variable, row)
    for member in range(members):
        for variable in range(whole if member < filled else 0, size):
            out[member, variable] = groups[member // LANES, variable, member % LANES]


@compiled
def _forecast_one(
    ensemble: np.ndarray, forcing: float, dt: float, out: np.ndarray, means: np.ndarray, spreads: np.ndarray
) -> None:
    groups, real = to_lanes(ensemble)
    scratch = np.empty((3, ensemble.shape[1], LANES))
    for step in range(len(spreads)):
        for group in range(len(groups)):
            _step(groups[group], scratch, forcing, dt)
        spreads[step] = moments_in_lanes(groups, real, len(ensemble), means[step])
    from_lanes(groups, out)


@Threaded
def _forecast(
    ensemble: np.ndarray, forcing: np.ndarray, dt: float, out: np.ndarray, means: np.ndarray, spreads: np.ndarray
) -> None:
    for row in prange(len(ensemble)):
        _forecast_one(ensemble[row], forcing[row], dt, out[row], means[row], spreads[row])


def forecast(model: Lorenz96, ensemble: Tensor, values: dict[str, Tensor], steps: int) -> Forecast:
    """Mirrors `lorenz96.forecast`."""
    batch, _, size = (array := to_array(ensemble)).shape
    out, means, spreads = np.empty(array.shape), np.empty((batch, steps, size)), np.empty((batch, steps))
    _forecast(batch, array, to_array(values["forcing"]), model.dt, out, means, spreads)
    return to_tensor(out, ensemble), to_tensor(means, ensemble), to_tensor(spreads, ensemble)
