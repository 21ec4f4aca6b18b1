"""What every filter shares: its common settings, and the order guard, update, inflation, bounds."""

import copy
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor

from torchdarn.errors import InputError
from torchdarn.numerics import inputs, memory_limit
from torchdarn.numerics.draws import Purpose, label
from torchdarn.numerics.inputs import Setting
from torchdarn.updates import inflation as inflating
from torchdarn.updates.guard import Guard
from torchdarn.updates.localization import ADAPTIVE, checked_half_width
from torchdarn.updates.problem import Analysis, Context, Memory, Problem


def _is_adaptive(setting: Setting | str) -> bool:
    return isinstance(setting, str) and setting == ADAPTIVE


class Filter(ABC):
    """The settings of every filter. Each number may also be a list, with one value for each experiment.

    Args:
        inflation: the factor on the analysis anomalies, or "adaptive" to learn it.
        additive_inflation: the variance of centred noise added to them.
        relaxation: the share, 0 to 1, by which their spread moves back to that of the forecast.
        rotate: turn them by a random rotation that keeps mean and covariance.
        localization: the Gaspari-Cohn half-width, "auto" for one from the ensemble size, "adaptive", or None.
        beta: β in the bound β√p on the residual norm.
        guard: a `Guard`, or True for the default one.
        exact_noise: add model noise without sampling error. With no more members than variables, only the mean and
            the variances are exact.
    """

    _can_localize, _can_adapt = True, False
    _context: Context

    def __init__(
        self,
        *,
        inflation: Any = 1.0,
        additive_inflation: Any = 0.0,
        relaxation: Any = 0.0,
        rotate: bool = False,
        localization: Any = None,
        beta: Any = 2.0,
        guard: Guard | bool = False,
        exact_noise: bool = False,
    ) -> None:
        self.inflation = inflating.checked_factor(inflation)
        self.exact_noise = bool(exact_noise)
        self.additive_inflation = inputs.setting(additive_inflation, "additive_inflation", low_allowed=True)
        self.relaxation = inputs.setting(relaxation, "relaxation", high=1, low_allowed=True)
        self.rotate = bool(rotate)
        self.localization = checked_half_width(localization)
        self.beta = inputs.setting(beta, "beta")
        self.guard = guard if isinstance(guard, Guard) else Guard() if guard else None
        if self._localizes and not self._can_localize:
            raise InputError(f"localization is not available in {type(self).__name__}; letkf has it")
        for name in ("inflation", "localization"):
            if _is_adaptive(getattr(self, name)) and not self._can_adapt:
                raise InputError(
                    f"{name}=adaptive is not available in {type(self).__name__}; guarded_map, etkf, letkf and eakf "
                    "have it"
                )

    @property
    def _localizes(self) -> bool:
        return isinstance(self.localization, str) or inputs.largest(self.localization) > 0

    @property
    def _learns_inflation(self) -> bool:
        return _is_adaptive(self.inflation)

    @property
    def _learns_half_width(self) -> bool:
        return _is_adaptive(self.localization)

    def _batched_settings(self) -> list[str]:
        return [name for name, value in vars(self).items() if isinstance(value, Tensor) and name != "covariance"]

    def _batch_sizes(self) -> dict[str, int]:
        return {name: len(getattr(self, name)) for name in self._batched_settings()}

    def _bind(self, context: Context) -> tuple[Self, Memory]:
        """A copy made ready for one run, and its first memory. The user's object stays free for other runs."""
        bound, like = copy.copy(self), context.first_ensemble
        for name in self._batched_settings():
            setattr(bound, name, getattr(self, name).to(like).expand(len(like)))
        bound._context = context
        members, size = like.shape[1:]
        memory_limit.require(len(like) * self._working_values(members, size, context.operator.size), like)
        bound._prepare(context)
        memory = bound._first_memory(context)
        if self.guard is not None:
            bound.guard, guard_memory = self.guard._bind(like, context.backend.looks_freely(like))
            memory |= guard_memory
        return bound, memory

    def _prepare(self, context: Context) -> None:  # noqa: B027
        """Check the settings against the run, and work out what all cycles share."""

    def _first_memory(self, context: Context) -> Memory:
        return self._memory_from(context.first_ensemble, 0 if context.runs_model else -1)

    def _memory_from(self, ensemble: Tensor, step: int) -> Memory:
        """The memory of a filter that has learned nothing, and whose members at this step are known."""
        return {}

    def _tuned_series(self, problem: Problem) -> dict[str, Tensor]:
        """The inflation and the half-width as far as they are known before the update. 0 is no localization."""
        if "half_width" in problem.memory:
            half_width = problem.memory["half_width"].mean(1)
        elif isinstance(self.localization, str):
            half_width = problem.each(0.0 if self._learns_half_width else self._context.layout.automatic_half_width)
        else:
            half_width = problem.each(self.localization)
        return {"half_width": half_width} | (
            {} if isinstance(self.inflation, str) else {"inflation": problem.each(self.inflation)}
        )

    def _working_values(self, members: int, size: int, sensors: int) -> int:
        """About how many numbers one experiment holds at the peak of a cycle."""
        return 12 * members * (size + sensors) + (6 * members**2 if self.rotate else 0)

    def _values_at_once(self, members: int, size: int, sensors: int) -> int:
        """About how many numbers of one experiment the most frequent operations work on."""
        return members * size

    @abstractmethod
    def _update(self, problem: Problem) -> Analysis: ...

    def _guarded_update(self, problem: Problem) -> Analysis:
        if self.guard is None or not self.guard.widen:
            return self._update(problem)
        return self.guard._around(self._update, problem, problem.each(self.beta))

    def _analyse(self, problem: Problem) -> Analysis:
        analysis = self._guarded_update(problem)
        analysis.anomalies = self._inflated(problem, analysis.anomalies)
        return analysis if self.guard is None else self.guard._finish(problem, analysis, problem.each(self.beta))

    def _moved(self, analysis: Analysis, mean: Tensor) -> Analysis:
        """This filter's analysis, with the mean that a wrapping filter chose."""
        moved = replace(analysis, mean=mean)
        kept = {"start_ensemble": moved.ensemble, "centre": mean.detach()}  # by a `Window`, for the next cycle
        return replace(moved, memory=moved.memory | {name: kept[name] for name in kept.keys() & moved.memory.keys()})

    def _inflated(self, problem: Problem, anomalies: Tensor) -> Tensor:
        if isinstance(self.relaxation, Tensor) or self.relaxation:
            anomalies = inflating.relax_to_prior(anomalies, problem.ensemble, problem.each(self.relaxation))
        if isinstance(self.inflation, Tensor):
            anomalies = anomalies * problem.each(self.inflation)[:, None, None]
        elif not isinstance(self.inflation, str) and self.inflation != 1:
            anomalies = anomalies * self.inflation
        if isinstance(self.additive_inflation, Tensor) or self.additive_inflation:
            noise = inflating.centred_draws(problem.draws, label(Purpose.ADDITIVE_INFLATION, problem.step), anomalies)
            anomalies = anomalies + torch.sqrt(problem.each(self.additive_inflation))[:, None, None] * noise
        if self.rotate:
            rotate = self._context.backend.choose("rotation.rotate", inflating.rotate, anomalies)
            anomalies = rotate(anomalies, problem.draws, label(Purpose.ROTATION, problem.step))
        return anomalies
