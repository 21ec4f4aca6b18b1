"""A user's own `update` and memory, with what they give checked."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchdarn.analysis.memory import Memory
from torchdarn.analysis.problem import Analysis, Problem
from torchdarn.errors import InputError
from torchdarn.meanings import MEANINGS
from torchdarn.numerics import statistics

_OWN = "own."  # keeps a user's entries apart from those that the cycle and the guard read
_TAKEN = ("cost", "log_determinant", "experiment", "repeat", "status", "step", "time", "variable", "sensor", "mean")


def check_first_memory(name: str, found: object, batch: int) -> Memory:
    entries: dict = found if isinstance(found, dict) else {"": found}
    for key, value in entries.items():
        if not (key and isinstance(key, str) and isinstance(value, Tensor) and value.shape[:1] == (batch,)):
            raise InputError(f"{name}.first_memory must return a dict of tensors [batch, ...], with batch {batch}")
    return {_OWN + key: value for key, value in entries.items()}


def _check_members(name: str, found: object, problem: Problem) -> Tensor:
    wanted = list(problem.ensemble.shape)
    shape = list(found.shape) if hasattr(found, "shape") else type(found).__name__
    if shape != wanted:
        raise InputError(f"{name}.update must return the members, [batch, member, state] = {wanted}, but gave {shape}")
    return torch.as_tensor(found, device=problem.ensemble.device).to(problem.ensemble)


def _check_finite(name: str, analysis: Analysis, problem: Problem) -> None:
    """A forecast that is already wild makes any filter diverge, and that is recorded as such."""
    bad = ~analysis.ensemble.isfinite().all((1, 2))
    if not bad.any():
        return
    limits = torch.finfo(problem.mean.dtype)
    sane = (problem.misfits.abs().amax((1, 2)) < limits.eps**-0.5) & (
        problem.ensemble.abs().amax((1, 2)) < limits.max**0.4
    )
    for row in problem.rows[bad & sane][:1].tolist():
        raise InputError(
            f"{name}.update returned NaN or infinity at step {problem.step}, in experiment {row}, from a finite "
            "forecast. Note that a missing observation has misfit 0 in every member"
        )


def _check_memory(name: str, after: Memory, before: Memory) -> Memory:
    for key in after.keys() - before.keys() - {key.removeprefix(_OWN) for key in before}:
        raise InputError(f"{name}.update set memory[{key!r}], which {name}.first_memory does not start")
    kept = {key: after.get(key.removeprefix(_OWN)) for key in before if key.startswith(_OWN)}
    for key, value in kept.items():
        if not isinstance(value, Tensor) or value.shape != before[key].shape:
            shown, shape = key.removeprefix(_OWN), list(before[key].shape)
            raise InputError(f"{name}.update must leave memory[{shown!r}] a tensor of shape {shape}")
    return {key: value.to(before[key]) for key, value in kept.items() if value is not None}


def _check_series(name: str, problem: Problem) -> dict[str, Tensor]:
    series = {}
    for key, value in problem.logged.items():
        taken = (key in MEANINGS and key != "iterations") or key in _TAKEN
        if taken or not (isinstance(key, str) and key.isidentifier() and key.isascii()):
            raise InputError(f"{name}.update logged {key!r}; choose a name of letters, digits and _ that is not taken")
        values = torch.as_tensor(value, device=problem.mean.device).to(problem.mean).detach()
        if values.numel() not in (1, len(problem.mean)):
            raise InputError(f"{name}.update must log one {key} for each experiment, but gave {list(values.shape)}")
        series[key] = values.reshape(-1).expand(len(problem.mean))
    return series


def call_checked(name: str, update: Callable[[Problem], object], problem: Problem) -> Analysis:
    """The update gets copies, so it may write to them, and may be called again by the guard."""
    own = {key.removeprefix(_OWN): value.clone() for key, value in problem.memory.items() if key.startswith(_OWN)}
    given = replace(problem, ensemble=problem.ensemble.clone(), mean=problem.mean.clone(), memory=problem.memory | own)
    found = update(given)
    analysis = (
        found if isinstance(found, Analysis) else Analysis(*statistics.split(_check_members(name, found, problem)))
    )
    if analysis.mean.shape != problem.mean.shape or analysis.anomalies.shape != problem.ensemble.shape:
        wanted, shapes = ([list(own.mean.shape), list(own.anomalies.shape)] for own in (problem, analysis))
        raise InputError(f"{name}.update must return an Analysis of the shapes {wanted}, but gave {shapes}")
    _check_finite(name, analysis, problem)
    memory = analysis.memory | _check_memory(name, given.memory, problem.memory)
    return replace(analysis, series=analysis.series | _check_series(name, given), memory=memory)
