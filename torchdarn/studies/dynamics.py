"""Models from settings, with states on their attractors and their climatologies."""

import hashlib
import json
import os
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import torch
from filelock import FileLock
from torch import Tensor

from torchdarn.config.schema import Settings, section
from torchdarn.errors import InputError
from torchdarn.models.base import Model
from torchdarn.models.custom import ODE, CustomModel
from torchdarn.models.forecast import Forecaster
from torchdarn.models.kuramoto_sivashinsky import KuramotoSivashinsky
from torchdarn.models.linear import Linear
from torchdarn.models.lorenz63 import Lorenz63
from torchdarn.models.lorenz96 import Lorenz96
from torchdarn.numerics.backend import Backend
from torchdarn.numerics.covariance import Diagonal, as_covariance
from torchdarn.numerics.draws import Draws, Purpose, label
from torchdarn.runs import checkpoints
from torchdarn.solvers.steps import DENSE_LIMIT
from torchdarn.studies import loading


def make_model(settings: Settings, forcing: Sequence[float], sample: Tensor) -> Model:
    """The model at the dtype and on the device of `sample` [batch, member, state]."""
    own, size = section(settings, "model"), sample.shape[-1]
    if own["name"] == "lorenz96":
        return Lorenz96(sample.new_tensor(forcing), own["dt"])
    if own["name"] == "lorenz63":
        return Lorenz63(own["sigma"], own["rho"], own["beta"], own["dt"])
    if own["name"] == "kuramoto_sivashinsky":
        return KuramotoSivashinsky(size, own["length"], own["dt"], sample)
    if own["name"] == "linear":
        matrix = loading.array(settings, "model.matrix", vector=False)
        if matrix is not None and matrix.shape != (size, size):
            raise InputError(f"model.matrix must have shape [{size}, {size}] (model.size), got {list(matrix.shape)}")
        return Linear(None if matrix is None else matrix.to(sample), own["damping"], own["dt"])
    function = loading.function(settings, "model.function")
    function = ODE(function, own["dt"], own["substeps"]) if own["kind"] == "ode" else function
    return CustomModel(function, "model.function", sample, own["dt"])


def model_noise(variance: float, like: Tensor) -> Diagonal | None:
    return Diagonal.of(like.new_full((1, 1), variance)) if variance else None


def true_noise(settings: Settings) -> float:
    return settings["model.noise"] if settings["truth.noise"] is None else settings["truth.noise"]


def advance_truth(forecaster: Forecaster, states: Tensor, start: int, steps: int) -> tuple[Tensor, Tensor]:
    """`states` [batch, 1, state] after the steps, and the path [batch, step, state] that they took."""
    states, path, _ = forecaster.advance(states, start, steps, torch.arange(len(states), device=states.device))
    if not states.isfinite().all():
        raise InputError(
            f"the true model overflowed by step {start + steps} (spin-up steps are negative); "
            "lower model.dt, or check the model's parameters"
        )
    return states, path


def nature(settings: Settings, forcing: Sequence[float], draws: Draws, like: Tensor) -> tuple[Forecaster, Tensor]:
    """The true model, and a state [batch, 1, state] to spin it up from.

    A built-in model runs in float64, from uniform draws, so that every backend and dtype meets the same truth.
    """
    custom, size = settings["model.name"] == "custom", like.shape[-1]
    offsets = (draws.uniform(label(Purpose.TRUTH_START), size)[:, None] - 0.5).to(
        like.dtype if custom else torch.float64
    )
    states = offsets + (offsets.new_tensor(forcing)[:, None, None] if settings["model.name"] == "lorenz96" else 0)
    if settings["model.name"] == "kuramoto_sivashinsky":
        states = states - states.mean(-1, keepdim=True)  # the equation conserves the mean
    if custom and (mean := loading.array(settings, "initial.mean")) is not None:
        variance = as_covariance(loading.array(settings, "initial.variance"), "initial.variance", size, offsets)
        states = mean.to(offsets) + variance.root_times(offsets * 12**0.5)
    elif custom and (members := loading.array(settings, "initial.file", vector=False)) is not None:
        states = members.to(offsets).mean(-2).reshape(-1, 1, size)[:1] + members.to(offsets).std(-2).mean() * offsets
    model = make_model(settings, forcing, states.expand(-1, 2, -1) + states.new_tensor([[0.0], [0.1]]))
    noise = model_noise(true_noise(settings), states)
    return Forecaster(model, noise, draws, Backend(settings["backend"]), Purpose.TRUTH_NOISE), states


def spun_up(forecaster: Forecaster, states: Tensor, steps: int) -> Tensor:
    piece = max(1, 2**21 // states.numel())
    for start in range(-steps, 0, piece):
        states = advance_truth(forecaster, states, start, min(piece, -start))[0]
    return states


@dataclass(frozen=True)
class Climatology:
    mean: Tensor
    covariance: Tensor  # a matrix, or its diagonal for a large state


def _long_run(settings: Settings, forcing: float, like: Tensor) -> Climatology:
    """100 runs of 1,000 steps side by side, which is as quick in torch as in a kernel; fewer for a large state."""
    size = like.shape[-1]
    runs = max(2, min(100, 100_000 // size))
    draws = Draws.seeded([label(Purpose.CLIMATOLOGY)] * runs, range(runs), like.device)
    forecaster, states = nature(settings, [forcing] * runs, draws, like)
    states = spun_up(forecaster, states, settings["model.spin_up"])
    origin = states.mean((0, 1)).double()
    total = products = origin.new_zeros(())
    for start in range(0, 1000, 20):
        states, path = advance_truth(forecaster, states, start, 20)
        samples = path.flatten(0, 1).double() - origin
        total = samples.sum(0) + total
        products = (samples.mT @ samples if size <= DENSE_LIMIT else samples.square().sum(0)) + products
    count = 1000 * runs
    shift = total / count
    square = shift.outer(shift) if size <= DENSE_LIMIT else shift.square()
    return Climatology(origin + shift, (products / count - square) * (count / (count - 1)))


def cache_folder() -> Path:
    default = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "torchdarn"
    return Path(os.environ.get("TORCHDARN_CACHE") or default)


@cache
def _say_uncached(folder: Path, reason: str) -> None:
    print(f"note: the climatology cannot be cached in {folder} ({reason}); set TORCHDARN_CACHE", file=sys.stderr)


def climatology(settings: Settings, forcing: float, like: Tensor) -> Climatology:
    """The mean and covariance of the true system. A user's model may change under its name, so it is never cached."""
    if settings["model.name"] == "custom" or settings["model.matrix"] is not None:
        return _long_run(settings, forcing, like)
    identity = section(settings, "model") | {"forcing": forcing, "noise": true_noise(settings)}
    digest = hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()[:24]
    path = cache_folder() / f"climatology-1-{digest}.safetensors"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with FileLock(path.with_suffix(".lock")):  # the workers of a sweep compute it once
            try:
                return Climatology(**checkpoints.load(path)[0])
            except InputError:  # absent or damaged
                found = _long_run(settings, forcing, like.cpu())
                checkpoints.save(path, vars(found), identity)
                return found
    except OSError as error:
        _say_uncached(path.parent, error.strerror)
        return _long_run(settings, forcing, like.cpu())
