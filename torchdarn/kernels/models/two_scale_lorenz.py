"""Two-scale Lorenz forecasts, laid out as those of Lorenz-96, and like them equal to the torch code bit for bit."""

import numpy as np
from numba import prange
from torch import Tensor

from torchdarn.kernels.jit.bridge import to_array, to_tensor
from torchdarn.kernels.jit.compiling import compiled
from torchdarn.kernels.jit.simd import LANES, load, splat
from torchdarn.kernels.jit.threads import Threaded
from torchdarn.kernels.models.lorenz96 import from_lanes, moments_in_lanes, put_stage, to_lanes
from torchdarn.models.built_in import Forecast
from torchdarn.models.two_scale_lorenz import TwoScaleLorenz


@compiled
def _stage(
    state: np.ndarray, point: np.ndarray, ahead: np.ndarray, slopes: np.ndarray, settings: tuple, stage: int
) -> None:
    slow, forcing, exchange, b, c, dt = settings
    first, end = slow * LANES, state.size
    width = (end - first) // slow
    back, here, front = load(point, end - LANES), load(point, first), load(point, first + LANES)
    for k in range(slow):
        own, summed = load(point, k * LANES), splat(0.0)
        for at in range(first + k * width, first + (k + 1) * width, LANES):
            beyond = load(point, at + 2 * LANES - (0 if at + 2 * LANES < end else end - first))
            slope = splat(c * b) * front * (back - beyond) - splat(c) * here + splat(exchange) * own
            put_stage(state, ahead, slopes, at, slope, dt, stage)
            summed, back, here, front = summed + here, here, front, beyond
        difference = load(point, (k + 1) % slow * LANES) - load(point, (k - 2) % slow * LANES)
        slope = difference * load(point, (k - 1) % slow * LANES) - own + splat(forcing) - splat(exchange) * summed
        put_stage(state, ahead, slopes, k * LANES, slope, dt, stage)


@compiled
def _forecast_one(
    ensemble: np.ndarray, settings: tuple, out: np.ndarray, means: np.ndarray, spreads: np.ndarray
) -> None:
    groups, real = to_lanes(ensemble)
    scratch = np.empty((3, *groups.shape[1:]))
    for step in range(len(spreads)):
        for state in groups:
            for stage in range(4):
                point, ahead = scratch[1 - stage % 2] if stage else state, scratch[stage % 2] if stage < 3 else state
                _stage(state, point, ahead, scratch[2], settings, stage)
        spreads[step] = moments_in_lanes(groups, real, len(ensemble), means[step])
    from_lanes(groups, out)


@Threaded
def _forecast(
    ensemble: np.ndarray,
    forcing: np.ndarray,
    coupling: np.ndarray,
    shared: tuple,
    out: np.ndarray,
    means: np.ndarray,
    spreads: np.ndarray,
) -> None:
    slow, b, c, dt = shared
    for row in prange(len(ensemble)):
        settings = slow, forcing[row], coupling[row] * (c / b), b, c, dt
        _forecast_one(ensemble[row], settings, out[row], means[row], spreads[row])


def forecast(model: TwoScaleLorenz, ensemble: Tensor, values: dict[str, Tensor], steps: int) -> Forecast:
    """Mirrors `two_scale_lorenz.forecast`."""
    given = map(to_array, (ensemble, values["forcing"], values["coupling"]))
    settings = model.slow, model.amplitude_ratio, model.speed_ratio, model.dt
    batch, _, size = ensemble.shape
    out, means, spreads = np.empty(ensemble.shape), np.empty((batch, steps, size)), np.empty((batch, steps))
    _forecast(batch, *given, settings, out, means, spreads)
    return to_tensor(out, ensemble), to_tensor(means, ensemble), to_tensor(spreads, ensemble)
