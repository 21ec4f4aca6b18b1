"""`simulate`: the truth, the observations and the first ensemble of a twin experiment."""

from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdarn.api.arguments import common_batch, keyed_draws
from torchdarn.engine.description import Description, RecordingPlan
from torchdarn.engine.run import Run
from torchdarn.errors import InputError
from torchdarn.filters.none import NoFilter
from torchdarn.models import built_in
from torchdarn.models.binding import ModelLike, geometry_for, step_length
from torchdarn.models.built_in import BuiltIn
from torchdarn.numerics import memory_limit
from torchdarn.numerics.backend import Backend
from torchdarn.numerics.correlated import Correlated, count_experiments
from torchdarn.numerics.covariance import check_covariance
from torchdarn.numerics.geometry import Geometry
from torchdarn.numerics.inputs import Array, StateFunction, as_tensor, count, setting
from torchdarn.observations.forcing import check_inputs
from torchdarn.observations.likelihood import Likelihood
from torchdarn.observations.operators import Pointwise
from torchdarn.observations.record import Observations, attach_climatology, check_likelihood
from torchdarn.process.call import long_call
from torchdarn.twin.first_ensemble import FirstEnsemble
from torchdarn.twin.truth import Simulation, TrueSystem


class Twin(NamedTuple):
    """What `simulate` returns.

    Attributes:
        truth: `[batch, step, state]`, from step 0 on.
        observations: an `Observations` of that truth.
        ensemble: `[batch, member, state]`, at step 0.
    """

    truth: Tensor
    observations: Observations
    ensemble: Tensor

    def __repr__(self) -> str:
        shapes = self.truth.shape, self.observations.values.shape, self.ensemble.shape
        return f"Twin({', '.join(f'{name}={list(shape)}' for name, shape in zip(self._fields, shapes, strict=True))})"


def _state_size(model: ModelLike, size: int | None, mean: Tensor | None) -> int:
    sizes = {"the model": model.size if isinstance(model, BuiltIn) else None}
    sizes["size"] = None if size is None else int(count(size, "size", high=2.0**53))
    sizes["initial_mean"] = None if mean is None or mean.ndim == 0 else mean.numel()
    known = {name: value for name, value in sizes.items() if value is not None}
    if not known:
        raise InputError("size or initial_mean is needed: a model of your own does not say how many variables it has")
    if len(set(known.values())) > 1:
        raise InputError("the state's sizes differ: " + ", ".join(f"{name} has {n}" for name, n in known.items()))
    return next(iter(known.values()))


def _true_size(model: ModelLike, size: int | None, usual: int) -> int:
    own = model.size if isinstance(model, BuiltIn) else None
    if own is not None and size not in (None, own):
        raise InputError(f"true_size is {size}, but {model!r} has {own} variables")
    return own or (usual if size is None else int(count(size, "true_size", high=2.0**53)))


def _batch_sizes(model: ModelLike, true: ModelLike) -> dict[str, int]:
    models = {"": model} | ({} if true is model else {"true_model's ": true})
    return {owner + name: size for owner, one in models.items() for name, size in built_in.batch_sizes(one).items()}


@long_call
@torch.no_grad()
def simulate(
    model: ModelLike,
    operator: StateFunction | None = None,
    noise: Array | Correlated | None = None,
    every: int = 1,
    steps: int = 1000,
    members: int = 20,
    repeats: int = 1,
    seed: int = 0,
    *,
    model_noise: Array | Correlated = 0.0,
    near_truth: bool = False,
    initial_mean: Array | None = None,
    initial_variance: Array | Correlated | None = None,
    size: int | None = None,
    spin_up: int | None = None,
    dt: float = 1.0,
    dtype: torch.dtype = torch.float64,
    device: torch.device | str = "cpu",
    inputs: Array | None = None,
    geometry: Geometry | None = None,
    locations: Array | None = None,
    period: float | Sequence[float | None] | None = None,
    likelihood: Likelihood | None = None,
    true_model: ModelLike | None = None,
    true_size: int | None = None,
) -> Twin:
    """Run the model as the truth, observe it with noise, and draw a first ensemble, all as the command line does.

    The observations carry the model's climatology, which the nudging filters and the guard use unless they are given a
    covariance.

    Args:
        model, model_noise, dt, inputs, geometry: those of `assimilate`. The spin-up goes round the inputs.
        operator, noise, locations, period, likelihood: those of `Observations`. By default every variable is observed,
            with noise 1.
        every: the steps between observations.
        repeats: the number of independent experiments.
        near_truth: draw the members round the truth, with `initial_variance` (0.01), and not from the climatology.
        initial_mean, initial_variance: draw them, and your own model's truth, from this normal distribution. The
            variance may be `Correlated`.
        size: the number of variables of your own model, if `initial_mean` does not say.
        spin_up: steps of the truth that are dropped before step 0: 500, or a built-in model's own number.
        true_model: the truth's model, if it differs from the filter's `model`. It takes as many of its own steps as
            make one of the model's; `model_noise` and `spin_up` count those. A step function whose `dt` is left at 1
            goes step for step with it. If it has more variables, only the first ones are observed and returned.
        true_size: the number of variables of a `true_model` of your own; by default the model's.

    >>> import torchdarn as td
    >>> td.simulate(td.Lorenz96(), td.Pointwise("cubic", stride=2), every=4, steps=100, repeats=2)
    Twin(truth=[2, 101, 40], observations=[2, 25, 20], ensemble=[2, 20, 40])
    """
    steps, members = int(count(steps, "steps", high=10**9)), int(count(members, "members", low=2))
    every, operator = int(count(every, "every", high=steps)), Pointwise() if operator is None else operator
    if true_model is None and true_size is not None:
        raise InputError("true_size needs true_model")
    true, true_name = (model, "model") if true_model is None else (true_model, "true_model")
    sizes = {"repeats": int(count(repeats, "repeats")), "model_noise": count_experiments(model_noise)}
    batch = common_batch(
        sizes
        | ({"noise": count_experiments(noise)} if isinstance(noise, Correlated) else {})
        | _batch_sizes(model, true)
    )
    mean = None if initial_mean is None else as_tensor(initial_mean, "initial_mean")
    if mean is not None and (initial_variance is None or mean.ndim > 1):
        raise InputError("initial_mean must be a number or a vector, and needs initial_variance")
    if initial_variance is not None and mean is None and not near_truth:
        raise InputError("initial_variance needs initial_mean or near_truth=True")
    if dtype not in (torch.float32, torch.float64):
        raise InputError(f"dtype must be torch.float64 or torch.float32, got {dtype!r}")
    like = torch.zeros(1, dtype=dtype, device=device).expand(1, 1, _state_size(model, size, mean))
    memory_limit.require(batch * (3 * steps + 6 * members) * like.numel(), like, "Lower steps, repeats or the size")
    spin_up = built_in.traits_of(true).spin_up if spin_up is None else int(count(spin_up, "spin_up", 0, 10**9))
    places, dt = geometry_for(model, like.shape[-1], geometry), float(setting(dt, "dt"))
    prior = FirstEnsemble(members, like, mean, initial_variance, near_truth, geometry=places)
    check_likelihood(likelihood, noise=noise, period=period)
    forcing = None if inputs is None else check_inputs(inputs, "inputs").rows
    true_like = like[..., :1].expand(1, 1, _true_size(true, true_size, like.shape[-1]))
    memory_limit.require(6 * batch * true_like.numel(), like, "Lower repeats or the size")
    nature = TrueSystem(
        true,
        true_like,
        model_noise,
        spin_up,
        step_length(model, dt),
        prior,
        name=true_name,
        inputs=forcing,
        geometry=geometry,
    )
    nature = nature.behind(model, like.shape[-1], dt, true_name)
    noise = noise if isinstance(noise, Correlated) else check_covariance(1.0 if noise is None else noise, "noise")
    climatology = cache(nature.climatology)
    sensors: dict[str, Any] = {"locations": locations, "period": period, "likelihood": likelihood}
    simulation = Simulation(nature, operator, noise, [every] * batch, steps, **sensors)
    parts = model, prior, simulation, NoFilter(), keyed_draws(seed, batch, like), Backend("auto", like.device)
    options: dict[str, Any] = {"dt": dt, "inputs": forcing, "geometry": geometry, "climatology": climatology}
    run = Run(Description(*parts, plan=RecordingPlan(diagnostics=False), **options))
    truths, values, done = [], [], 0
    while done < steps:
        stretch = run.source.stretch(done, 0)
        assert stretch.truth is not None
        truths.append(stretch.truth[:, min(done, 1) :])
        values.append(stretch.schedule.values)
        run.source.move_past(done := stretch.stop)
    observations = Observations(
        range(every, steps + 1, every), torch.cat(values, dim=1), operator, None if likelihood else noise, **sensors
    )
    attach_climatology(observations, climatology().to(like))  # without a free run's states
    return Twin(torch.cat(truths, dim=1), observations, run.cycler.ensemble)
