"""Lorenz-96 forecasts of a long ring, with four neighbouring variables in the lanes.

A span of the ring takes several steps while it is in the cache, with a halo that shrinks at each. States and means have
the bits that `lorenz96` gives.
"""

import numpy as np
from numba import prange
from torch import Tensor

from torchdarn.kernels.ensemble.statistics import spreads_of
from torchdarn.kernels.jit.bridge import to_array, to_tensor
from torchdarn.kernels.jit.compiling import compiled, inlined
from torchdarn.kernels.jit.simd import LANES, fma, load, padded, splat, store, total
from torchdarn.kernels.jit.threads import Threaded, workers
from torchdarn.kernels.models.lorenz96 import put_stage
from torchdarn.models.built_in import Forecast
from torchdarn.models.lorenz96 import Lorenz96

_SPAN = 768  # variables: the four rows of a step fit the first cache, and 20 members the second
_DEPTH = 12  # the most steps in one pass over the ring
_BEHIND, _AHEAD = 8, 4  # how far a step's four stages reach


@inlined
def _stage(
    state: np.ndarray,
    point: np.ndarray,
    ahead: np.ndarray,
    slopes: np.ndarray,
    ends: tuple,
    forcing: float,
    dt: float,
    stage: int,
) -> None:
    for at in range(ends[0], ends[1], LANES):
        slope = (load(point, at + 1) - load(point, at - 2)) * load(point, at - 1) - load(point, at) + splat(forcing)
        put_stage(state, ahead, slopes, at, slope, dt, stage)


@compiled
def _step(state: np.ndarray, scratch: np.ndarray, low: int, high: int, forcing: float, dt: float) -> None:
    """Of state[low:high]. The stages work on whole vectors, and what they get wrong at the edges is never used."""
    first, second, slopes = scratch[0], scratch[1], scratch[2]
    _stage(state, state, first, slopes, (low - 2 * LANES, high + LANES), forcing, dt, 0)
    _stage(state, first, second, slopes, (low - LANES, high + LANES), forcing, dt, 1)
    _stage(state, second, first, slopes, (low - LANES, high + LANES), forcing, dt, 2)
    _stage(state, first, state, slopes, (low, high), forcing, dt, 3)


@compiled
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    for at in range(len(target)):
        target[at] = source[at]


@compiled
def _gather(ring: np.ndarray, first: int, out: np.ndarray) -> None:
    done = 0
    while done < len(out):
        start = (first + done) % len(ring)
        count = min(len(out) - done, len(ring) - start)
        _copy(ring[start:], out[done : done + count])
        done += count


@compiled
def _moments(states: np.ndarray, members: int, origin: int, sums: np.ndarray, mean: np.ndarray) -> float:
    """Returns the sum of the squared anomalies. The rows of `states` past the members are zero."""
    width, whole = states.shape[1], len(mean) // LANES * LANES
    for at in range(0, len(mean), LANES):
        a = b = c = d = splat(0.0)
        for own in range(origin + at, states.size, 4 * width):
            a, b = a + load(states, own), b + load(states, own + width)
            c, d = c + load(states, own + 2 * width), d + load(states, own + 3 * width)
        store(sums, at, (a + c) + (b + d))
    for variable in range(len(mean)):
        mean[variable] = sums[variable] / members
    squares, rest = splat(0.0), 0.0
    for at in range(0, whole, LANES):
        centre, local = load(mean, at), splat(0.0)
        for member in range(members):
            anomaly = load(states, member * width + origin + at) - centre
            local = fma(anomaly, anomaly, local)
        squares = squares + local
    for variable in range(whole, len(mean)):
        for member in range(members):
            rest += (states[member, origin + variable] - mean[variable]) ** 2
    return total(squares) + rest


@compiled
def _share(
    ensemble: np.ndarray,
    forcing: np.ndarray,
    dt: float,
    steps: tuple,
    tasks: tuple,
    out: np.ndarray,
    means: np.ndarray,
    squares: np.ndarray,
) -> None:
    """`steps` and `tasks` are ranges. Moments are taken only if `means` has room for them."""
    _, members, size = ensemble.shape
    depth, spans = steps[1] - steps[0], squares.shape[2]
    origin = LANES + _BEHIND * depth
    width = origin + _SPAN + _AHEAD * depth + LANES
    states, scratch = np.zeros((padded(members), width)), np.zeros((3, width))
    for task in range(tasks[0], tasks[1]):
        row, span = task // spans, task % spans
        first, last = span * _SPAN, min((span + 1) * _SPAN, size)
        end = origin + padded(last - first)
        for member in range(members):
            _gather(ensemble[row, member], first - origin, states[member, : end + _AHEAD * depth])
        for step in range(steps[0], steps[1]):
            left = steps[1] - 1 - step
            for member in range(members):
                _step(states[member], scratch, origin - _BEHIND * left, end + _AHEAD * left, forcing[row], dt)
            if means.shape[1]:
                squares[row, step, span] = _moments(states, members, origin, scratch[0], means[row, step, first:last])
        for member in range(members):
            _copy(states[member, origin:], out[row, member, first:last])


@Threaded
def _pass(
    ensemble: np.ndarray,
    forcing: np.ndarray,
    dt: float,
    steps: tuple,
    shares: int,
    out: np.ndarray,
    means: np.ndarray,
    squares: np.ndarray,
) -> None:
    tasks, start, stop = len(ensemble) * squares.shape[2], steps[0], steps[1]
    for share in prange(shares):
        own = tasks * np.int64(share) // shares, tasks * (np.int64(share) + 1) // shares
        _share(ensemble, forcing, dt, (start, stop), own, out, means, squares)


def _advance(ensemble: Tensor, forcing: Tensor, dt: float, steps: int, kept: int) -> tuple[np.ndarray, ...]:
    """`kept` is `steps`, or 0 for no moments."""
    batch, members, size = (states := to_array(ensemble)).shape
    spans, passes = -(-size // _SPAN), -(-steps // _DEPTH)
    means, squares, spreads = np.empty((batch, kept, size)), np.empty((batch, kept, spans)), np.empty((batch, kept))
    shares, outs = workers(batch * spans), [np.empty(states.shape) for _ in range(min(passes, 2))]
    for index in range(passes):
        own = steps * index // passes, steps * (index + 1) // passes
        _pass(shares, states, to_array(forcing), dt, own, shares, outs[index % 2], means, squares)
        states = outs[index % 2]
    spreads_of(squares.reshape(-1), members, size, spreads.reshape(-1))
    return states, means, spreads


def forecast_long_ring(model: Lorenz96, ensemble: Tensor, values: dict[str, Tensor], steps: int) -> Forecast:
    """Mirrors `lorenz96.forecast_long_ring`."""
    out, means, spreads = _advance(ensemble, values["forcing"], model.dt, steps, steps)
    return to_tensor(out, ensemble), to_tensor(means, ensemble), to_tensor(spreads, ensemble)


def last_states_of_long_ring(model: Lorenz96, ensemble: Tensor, values: dict[str, Tensor], steps: int) -> Tensor:
    """Mirrors `lorenz96.last_states_of_long_ring`."""
    return to_tensor(_advance(ensemble, values["forcing"], model.dt, steps, 0)[0], ensemble)
