"""`assimilate`: a user's model, first ensemble and observations, through the cycle."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torchdarn.errors import InputError
from torchdarn.models.custom import ODE, CustomModel
from torchdarn.models.forecast import Forecaster
from torchdarn.numerics import inputs, memory_limit
from torchdarn.numerics.backend import Backend
from torchdarn.numerics.covariance import Covariance, as_covariance
from torchdarn.numerics.draws import Draws
from torchdarn.numerics.geometry import Geometry
from torchdarn.observations.operators import CustomOperator
from torchdarn.observations.record import Observations
from torchdarn.observations.schedule import Schedule
from torchdarn.runs import consistency
from torchdarn.runs.cycle import Cycle, Cycler
from torchdarn.runs.recorder import FieldRecorder
from torchdarn.updates.base import Filter
from torchdarn.updates.localization import Layout
from torchdarn.updates.problem import Context


@dataclass(frozen=True)
class Result:
    """What `assimilate` returns. `time` counts the observation times. A diverged experiment is NaN from then on."""

    mean: Tensor  # [batch, time, state]
    spread: Tensor  # [batch, time, state]: the ensemble's standard deviation
    ensemble: Tensor  # [batch, member, state], at the last time
    status: list[str]  # "ok" or "diverged"
    diverged_at: list[int | None]
    log_likelihood: Tensor  # [batch]: of all innovations, each taken as Gaussian
    diagnostics: dict[str, Tensor]  # each [batch, time]; NaN where nothing was observed
    smoothed: Tensor | None  # [batch, time, state], from IEnKS
    backend: str
    advice: list[str | None] = field(default_factory=list)  # for each experiment whose innovations do not fit


class _Smoothing(FieldRecorder):
    def __init__(self, cycler: Cycler) -> None:
        super().__init__(cycler)
        self.smoothed: list[tuple[Tensor, Tensor, Tensor]] = []

    def analysed(self, cycle: Cycle) -> None:
        super().analysed(cycle)
        memory = cycle.analysis.memory
        if "smoothed_mean" in memory:
            self.smoothed.append((cycle.rows, memory["smoothed_step"], memory["smoothed_mean"]))

    def smoothed_means(self, means: Tensor, steps: list[int]) -> Tensor | None:
        """The analyses, overwritten wherever a later observation has been fitted back to them."""
        for rows, when, smoothed in self.smoothed:
            columns = torch.searchsorted(when.new_tensor(steps), when.contiguous())
            listed = when.new_tensor(steps)[columns] == when
            means = means.index_put((rows[listed], columns[listed]), smoothed[listed])
        return means if self.smoothed else None


def _advice(tables: dict[str, Tensor], diverged_at: list[int | None]) -> list[str | None]:
    """It is also given as a warning."""
    fit = consistency.Fit.empty(len(diverged_at))
    series = {name: tables[name].detach().cpu().numpy().T for name in consistency.SERIES if name in tables}
    fit.add({name: values[len(values) // 2 :] for name, values in series.items()})
    advice = [fit.advice(row, "widening" in tables) if step is None else None for row, step in enumerate(diverged_at)]
    for sentence in consistency.sentences(advice):
        warnings.warn(sentence, stacklevel=3)
    return advice


def checked_ensemble(value: Any, name: str = "ensemble") -> Tensor:
    if isinstance(value, Tensor) and value.device.type == "mps":
        raise InputError(f"{name} is on mps, which lacks the float64 that draws and statistics need; pass it as .cpu()")
    ensemble = inputs.as_tensor(value, name)
    if ensemble.ndim not in (2, 3) or ensemble.numel() == 0:
        raise InputError(
            f"{name} must have shape [member, state] or [batch, member, state], got {list(ensemble.shape)}"
        )
    if ensemble.shape[-2] < 2:
        raise InputError(f"{name} needs at least 2 members, got shape {list(ensemble.shape)}")
    return ensemble if ensemble.ndim == 3 else ensemble[None]


def _common_batch(filter: Filter, **tensors: Tensor | None) -> int:
    sizes = {name: len(tensor) for name, tensor in tensors.items() if tensor is not None and tensor.ndim == 3}
    sizes |= filter._batch_sizes()
    if len(set(sizes.values()) - {1}) > 1:
        raise InputError("batch sizes differ: " + ", ".join(f"{name} has {size}" for name, size in sizes.items()))
    return max(sizes.values())


def _model_noise(value: Any, ensemble: Tensor, parameter_count: int) -> Covariance | None:
    size, noise = ensemble.shape[-1], inputs.as_tensor(value, "model_noise", like=ensemble)
    if parameter_count and noise.shape in ((), (size - parameter_count,)):  # the parameters get none
        noise = torch.nn.functional.pad(noise.expand(size - parameter_count), (0, parameter_count))
    covariance = as_covariance(noise, "model_noise", size, ensemble, definite=False)
    return covariance if noise.any() else None


def start(
    model: Callable[..., Any] | ODE | None,
    ensemble: Any,
    observations: Observations,
    filter: Filter,
    *,
    model_noise: Any,
    seed: int,
    dt: float,
    geometry: Geometry | None,
    parameter_count: int,
    backend: str,
    compile: bool,
    runs_model: bool = True,
) -> tuple[Cycler, Schedule]:
    """Check the arguments of a run from Python, and put the run together."""
    if not isinstance(observations, Observations):
        raise InputError(f"observations must be an Observations, got {type(observations).__name__}")
    if not isinstance(filter, Filter):
        raise InputError(f"filter must be a filter object such as ETKF(), got {filter!r}")
    if not isinstance(geometry, Geometry | None):
        raise InputError(f"geometry must be a Geometry, got {type(geometry).__name__}")
    members = checked_ensemble(ensemble)
    batch, size = _common_batch(filter, ensemble=members, values=observations.values), members.shape[-1]
    members = members.expand(batch, -1, -1).contiguous()
    if not 0 <= parameter_count < size:
        raise InputError(f"parameters must be from 0 to {size - 1}, the number of variables that are parameters")
    inputs.count(seed, "seed", low=0, high=2.0**64)
    draws, chosen = Draws.seeded([int(seed)] * batch, range(batch), members.device), Backend(backend, compile, batch)
    forecaster = None
    if model is not None:
        dynamics = CustomModel(model, "model", members, float(inputs.setting(dt, "dt")), parameter_count)
        forecaster = Forecaster(dynamics, _model_noise(model_noise, members, parameter_count), draws, chosen)
    operator = CustomOperator(observations.operator, "operator", members, parameter_count)
    if torch.is_grad_enabled() and not operator.differentiable:
        raise InputError("operator cannot be differentiated; write it in torch, or pass differentiable=False")
    schedule = observations._schedule(operator, members)
    geometry = (geometry or Geometry._guess(size - parameter_count)).with_globals(parameter_count)
    layout = Layout(geometry, operator, observations.locations, members)
    context = Context(members, operator, schedule.noise, layout, forecaster, chosen, runs_model)
    return Cycler(filter, context, draws, observations.gross_error), schedule


def assimilate(
    model: Callable[..., Any] | ODE,
    ensemble: Any,
    observations: Observations,
    filter: Filter,
    model_noise: Any = 0.0,
    seed: int = 0,
    *,
    dt: float = 1.0,
    geometry: Geometry | None = None,
    parameters: int = 0,
    differentiable: bool | None = None,
    backend: str = "auto",
    compile: bool = False,
) -> Result:
    """Run the ensemble from step 0 through all the observations, on its own device and in its own dtype.

    Args:
        model: one step, as a function or `nn.Module` on `[..., state]` (torch or NumPy), or an `ODE`.
        ensemble: the members at step 0, `[member, state]` or `[batch, member, state]`.
        model_noise: the covariance of noise added at each step: a variance, a vector or a matrix.
        dt: the length of a step. A model or operator with an argument `t` gets step × dt.
        geometry: where the variables are, for localization. By default on a ring, one unit apart.
        parameters: how many of the last variables are parameters. The model gets them as its argument `parameters`.
        differentiable: keep the autograd graph. By default only if an array passed in requires a gradient.
        backend: "auto" takes CPU kernels where they fit, "torch" never.
        compile: put the model and the LM iteration through `torch.compile`.

    >>> import torchdarn as td
    >>> obs = td.Observations(steps=[1], values=[[2.0]], operator=lambda x: x, noise=2.0)
    >>> td.assimilate(lambda x: x, [[-1.0], [1.0]], obs, td.ETKF()).mean.round(decimals=9).tolist()
    [[[1.0]]]
    """
    if model is None:
        raise InputError("model must be callable; Analyser works without one")
    if differentiable is None:
        arrays = [ensemble, model_noise, *vars(observations).values()] if hasattr(observations, "__dict__") else []
        differentiable = torch.is_grad_enabled() and any(getattr(array, "requires_grad", False) for array in arrays)
    with torch.set_grad_enabled(differentiable):
        cycler, schedule = start(
            model,
            ensemble,
            observations,
            filter,
            model_noise=model_noise,
            seed=seed,
            dt=dt,
            geometry=geometry,
            parameter_count=int(inputs.count(parameters, "parameters", low=0)),
            backend=backend,
            compile=compile,
        )
        like, steps = cycler.ensemble, schedule.steps
        inputs.count(steps[-1], "steps", low=0, high=10**9)  # only `Analyser` runs no model up to a lone step
        advice = "Use Analyser or the command line, which do not keep every time in memory"
        memory_limit.require(6 * len(like) * len(steps) * like.shape[-1], like, advice)
        recorder = _Smoothing(cycler)
        cycler.run(schedule, steps[-1], recorder)
        tables = recorder.tables(steps)
        mean, spread = tables.pop("analysis_mean"), tables.pop("analysis_spread")
        diverged_at = [step if step >= 0 else None for step in cycler.diverged_at.tolist()]
        likelihood = tables.get("log_likelihood", like.new_zeros(cycler.batch, 1)).nansum(1)
        return Result(
            mean=mean,
            spread=spread,
            ensemble=cycler.whole_ensemble(),
            status=["ok" if step is None else "diverged" for step in diverged_at],
            diverged_at=diverged_at,
            log_likelihood=torch.where(cycler.diverged_at < 0, likelihood, -torch.inf),
            diagnostics=tables,
            smoothed=recorder.smoothed_means(mean, steps),
            backend=cycler.context.backend.description,
            advice=_advice(tables, diverged_at),
        )
