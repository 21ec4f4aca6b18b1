"""What every filter shares: its common settings, and the order guard, update, inflation, bounds."""

import copy
import inspect
import warnings
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar, Literal, Self

import torch
from torch import Tensor

from torchdarn.analysis import inflation as inflating
from torchdarn.analysis.guard import Bounds, Guard
from torchdarn.analysis.localization.layout import ADAPTIVE, checked_half_width
from torchdarn.analysis.problem import Analysis, Context, Memory, Problem
from torchdarn.errors import InputError
from torchdarn.filters import settings, user_update
from torchdarn.filters.belief import Belief
from torchdarn.numerics import inputs, memory_limit, statistics
from torchdarn.numerics.draws import Purpose, label
from torchdarn.numerics.inputs import PerExperiment, Setting
from torchdarn.numerics.limits import Limits


def _is_adaptive(setting: Setting | str) -> bool:
    return isinstance(setting, str) and setting == ADAPTIVE


class Filter(ABC):
    """The base of every filter. For one of your own, subclass it and write `update`.

    An annotated class attribute is a setting: the constructor takes it, and so does `filter.NAME=`. One that is
    annotated `PerExperiment` may differ within a batch; read it with `problem.each`.

    Args:
        inflation: the factor on the analysis anomalies, or "adaptive" to learn it.
        additive_inflation: the variance of centred noise added to them.
        relaxation: the share, 0 to 1, by which their spread moves back to that of the forecast.
        rotate: turn them by a random rotation that keeps mean and covariance.
        localization: the Gaspari-Cohn half-width, "auto" for one from the ensemble size, "adaptive", or None.
        beta: β in the bound β√p on the residual norm.
        guard: a `Guard`, or True for the default one.
        bounds: those of `Guard`, with or without one: "auto", "off" or a pair (lower, upper).
        transform: update each variable that has hard bounds as its logarithm, or its logit between two, so that no
            members pile up on them: True, or a switch for each variable. Its noise and inflation act in that space too.
        exact_noise: add model noise without sampling error. With no more members than variables, only the mean and
            the variances are exact.

    >>> import torchdarn as td
    >>> class Nudge(td.Filter):
    ...     gain: td.PerExperiment = 0.5
    ...
    ...     def update(self, problem):
    ...         return problem.ensemble + problem.each(self.gain)[:, None, None] * problem.misfit(problem.ensemble)
    >>> obs = td.Observations(steps=[1], values=[[2.0]], operator=lambda x: x, noise=1.0)
    >>> td.assimilate(lambda x: x, [[-1.0], [1.0]], obs, Nudge(gain=[0.25, 0.5])).mean.flatten().tolist()
    [0.5, 1.0]
    """

    _name: ClassVar[str]  # of a built-in filter, on the command line
    _title: ClassVar[str]  # and in figures
    _not_in_configs: ClassVar[tuple[str, ...]] = ()  # settings that a config's keys of the same name do not reach
    _can_localize, _can_adapt, _can_smooth, _takes_any_likelihood = False, False, True, False
    _can_compile = False  # its update, with `torch.compile`
    _can_replace = True  # failed members
    _lacks: ClassVar[tuple[str, ...]] = ()  # common settings that have no meaning for it, and that it refuses
    _belief: Belief | None = None  # set by `_prepare`, if its estimate is not that of equally likely members
    _member_memory: ClassVar[tuple[str, ...]] = ("start_ensemble", "window_ensemble")  # [batch, member, state]
    _looks_back = 0  # observation times: how much earlier a smoother's estimate is
    _context: Context
    _given: dict[str, Any]

    def __new__(cls, *_: Any, **given: Any) -> Self:
        filter = super().__new__(cls)
        filter._given = {}
        Filter.__init__(filter)  # so that a constructor of the user's need not call ours
        filter._given = given
        return filter

    def __init__(
        self,
        *,
        inflation: PerExperiment | Literal["adaptive"] = 1.0,
        additive_inflation: PerExperiment = 0.0,
        relaxation: PerExperiment = 0.0,
        rotate: bool = False,
        localization: PerExperiment | Literal["auto", "adaptive"] | None = None,
        beta: PerExperiment = 2.0,
        guard: Guard | bool = False,
        bounds: Bounds = None,
        transform: bool | Sequence[bool] = False,
        exact_noise: bool = False,
        **own: Any,
    ) -> None:
        declared = settings.of_attributes(type(self))
        for name in own.keys() - declared.keys():
            raise TypeError(f"{type(self).__name__} has no setting {name}; it has {', '.join(self._settings())}")
        self.inflation = inflating.checked_factor(inflation)
        self.exact_noise, self.transform = bool(exact_noise), transform
        self.additive_inflation = inputs.setting(additive_inflation, "additive_inflation", low_allowed=True)
        self.relaxation = inputs.setting(relaxation, "relaxation", high=1, low_allowed=True)
        self.rotate = bool(rotate)
        self.localization = checked_half_width(localization)
        self.beta = inputs.setting(beta, "beta")
        if self._localizes and not (self._can_localize or "localization" in declared):
            raise InputError(f"localization is not available in {type(self).__name__}; letkf has it")
        for name in ("inflation", "localization"):
            if _is_adaptive(getattr(self, name)) and not self._can_adapt:
                raise InputError(
                    f"{name}=adaptive is not available in {type(self).__name__}; guarded_map, etkf, letkf and eakf "
                    "have it"
                )
        unset = [name for name in declared if name not in self._given and hasattr(type(self), name)]
        own |= {name: getattr(type(self), name) for name in unset}
        vars(self).update(own)
        self.guard = Guard._of(own.get("guard", guard), own.get("bounds", bounds))
        self._refuse_what_it_lacks()

    def _refuse_what_it_lacks(self) -> None:
        for name in self._lacks:
            own, usual = getattr(self, name), inspect.signature(Filter.__init__).parameters[name].default
            if name == "guard":  # hard bounds alone need none of it
                own = own is not None and (own.widen or own.bounds == "auto")
            if isinstance(own, Tensor) or own != usual:
                shown = "guard or bounds=auto" if name == "guard" else name
                raise InputError(f"{shown} is not available in {type(self).__name__}")

    @abstractmethod
    def update(self, problem: Problem) -> Tensor | Analysis:
        """Return the analysis members, `[batch, member, state]`, given a `problem` with these attributes.

        Args:
            ensemble, mean, anomalies: of the forecast, `[batch, member, state]` and `[batch, state]`.
            misfit(states): R^-½(y - H(x)) for `[batch, ..., state]`. Its noise is I, and it is 0 where y is missing.
            step: the model's step.
            each(setting): a setting of yours as `[batch]`.
            normal(*shape): standard normal draws `[batch, *shape]`, the same alone, in a batch and after a resume.
            memory: a dict of the tensors that `first_memory` starts. What you put there comes back in the next cycle.
            log(name, values): record a number for each experiment, as a series of the run.

        The batch holds only the experiments that observe something and have not diverged. The guard may call this
        again with a wider ensemble. The built-in filters return an object whose `ensemble` is the members.
        """

    def first_memory(self, ensemble: Tensor) -> Memory:
        """Tensors `[batch, ...]` by name, to be carried from cycle to cycle and checkpointed. By default none."""
        return {}

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{name}={inputs.brief(own)}' for name, own in self._given.items())})"

    def __copy__(self) -> Self:
        copied = object.__new__(type(self))
        vars(copied).update(vars(self))
        return copied

    @classmethod
    def _is_built_in(cls) -> bool:
        return settings.is_ours(cls)

    @classmethod
    def _code_digest(cls) -> str:
        """It tells a run folder that the user has edited `update`."""
        return settings.code_digest(cls)

    @classmethod
    def _settings(cls) -> dict[str, str]:
        return settings.declared(cls)

    @classmethod
    def _config_keys(cls, given: dict[str, Any]) -> dict[str, bool]:
        """The keys that it reads, with these `given`, and whether each may differ within a batch."""
        shared = settings.declared(Filter)["localization"]
        tapers = cls._can_localize or cls._settings().get("localization") != shared
        skipped = (*cls._not_in_configs, *cls._lacks, *["localization"] * (not tapers))
        return {name: "PerExperiment" in note for name, note in cls._settings().items() if name not in skipped}

    def _described(self) -> str:
        return self._title if self._is_built_in() else type(self).__name__

    def _in_use(self) -> dict[str, Any]:
        """Once it is bound: its config keys, with the defaults as it has resolved them."""
        used = {name: getattr(self, name, None) for name in self._config_keys({})}
        if "guard" in used:
            used["guard"] = self.guard is not None and self.guard.widen
        if "bounds" in used:
            used["bounds"] = "off" if self.guard is None or self.guard.bounds is None else self.guard.bounds
        if isinstance(used.get("localization"), str) and not self._learns_half_width:
            used |= {"localization": self._context.layout.automatic_half_width, "localization.kind": "auto"}
        return used

    @property
    def _localizes(self) -> bool:
        return isinstance(self.localization, str) or inputs.largest(self.localization) > 0

    @property
    def _learns_inflation(self) -> bool:
        return _is_adaptive(self.inflation)

    @property
    def _learns_half_width(self) -> bool:
        return _is_adaptive(self.localization)

    def _per_experiment(self) -> dict[str, Tensor]:
        """The settings that have a value for each experiment."""
        return settings.per_experiment(self, settings.declared(Filter) | self._settings())

    def _batch_sizes(self) -> dict[str, int]:
        return {name: len(values) for name, values in self._per_experiment().items()}

    def _limits(self, like: Tensor) -> Limits | None:
        """Its hard bounds, for an ensemble like this."""
        size, switches = like.shape[-1], inputs.as_tensor(self.transform, "transform", like) != 0
        if self.guard is None or not isinstance(self.guard.bounds, list):
            if switches.any():
                raise InputError("transform needs bounds=(lower, upper), which say what each variable's range is")
            return None
        if any(side.shape not in ((), (size,)) for side in (*self.guard.bounds, switches)):
            raise InputError(f"each of the bounds, and transform, must be one value or have shape [{size}]")
        lower, upper = (side.to(like).expand(size) for side in self.guard.bounds)
        switches = switches & (lower.isfinite() | upper.isfinite())
        return Limits(lower, upper, switches if switches.any() else None)

    def _smoothing_width(self, like: Tensor) -> Setting | str:
        """The half-width for a smoother beside it."""
        return 0.0 if self._learns_half_width and like.shape[1] > like.shape[2] else self.localization

    def _place_sensors(self) -> None:
        """They have moved."""
        self._prepare(self._context)

    def _bind(self, context: Context) -> tuple[Self, Memory]:
        """A copy made ready for one run, and its first memory. The user's object stays free for other runs."""
        bound, like = copy.copy(self), context.first_ensemble
        vars(bound).update({name: values.to(like).expand(len(like)) for name, values in self._per_experiment().items()})
        bound._context = context
        members, size = like.shape[1:]
        memory_limit.require(len(like) * self._working_values(members, size, context.operator.size), like)
        bound._prepare(context)
        if context.backend.compile and not self._can_compile:
            warnings.warn(
                f"compile=true does not serve the update of {self._described()}, only its forecasts", stacklevel=1
            )
        memory = bound._starting_memory(context)
        memory = memory | user_update.first_memory(
            type(self).__name__, bound.first_memory(like.detach().clone()), len(like)
        )
        if self.guard is not None:
            bound.guard, guard_memory = self.guard._bind(context)
            memory |= guard_memory
        return bound, memory

    def _prepare(self, context: Context) -> None:  # noqa: B027
        """Check the settings against the run, and work out what all cycles share."""

    def _starting_memory(self, context: Context) -> Memory:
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

    def _updated(self, problem: Problem) -> Analysis:
        if not settings.is_ours(type(self).update):
            return user_update.analysis_of(type(self).__name__, self.update, problem)
        found = self.update(problem)
        return found if isinstance(found, Analysis) else Analysis(*statistics.split(found))

    def _guarded_update(self, problem: Problem) -> Analysis:
        if self.guard is None or not self.guard.widen:
            return self._updated(problem)
        return self.guard._around(self._updated, problem, problem.each(self.beta))

    def _analyse(self, problem: Problem) -> Analysis:
        analysis = self._guarded_update(problem)
        analysis.anomalies = self._inflated(problem, analysis.anomalies)
        return analysis if self.guard is None else self.guard._finish(problem, analysis, problem.each(self.beta))

    def _moved(self, analysis: Analysis, mean: Tensor) -> Analysis:
        """This filter's analysis, with the mean that a wrapping filter chose."""
        if self._belief is not None:
            raise InputError(f"inner cannot be {type(self).__name__}: its estimate is not its members' plain mean")
        moved = replace(analysis, mean=mean)
        kept = {"start_ensemble": moved.ensemble, "centre": mean.detach()}  # by a `Window`, for the next cycle
        return replace(moved, memory=moved.memory | {name: kept[name] for name in kept.keys() & moved.memory.keys()})

    def _inflated(self, problem: Problem, anomalies: Tensor) -> Tensor:
        if isinstance(self.relaxation, Tensor) or self.relaxation:
            anomalies = inflating.relax_to_prior(anomalies, problem.ensemble, problem.each(self.relaxation))
        adds, factor = isinstance(self.additive_inflation, Tensor) or self.additive_inflation, 1.0
        if isinstance(self.inflation, Tensor):
            anomalies = anomalies * problem.each(self.inflation)[:, None, None]
        elif not isinstance(self.inflation, str) and self.inflation != 1:
            if self.rotate and not adds and anomalies.dtype is torch.float64:  # the rotation scales as it reads
                factor = self.inflation
            else:
                anomalies = inflating.scaled(anomalies, self.inflation, self._context.backend)
        if adds:
            noise = inflating.centred_draws(problem.draws, label(Purpose.ADDITIVE_INFLATION, problem.step), anomalies)
            anomalies = anomalies + torch.sqrt(problem.each(self.additive_inflation))[:, None, None] * noise
        if self.rotate:
            rotate = self._context.backend.choose("rotation.rotate", inflating.rotate, anomalies)
            anomalies = rotate(anomalies, problem.draws, label(Purpose.ROTATION, problem.step), factor)
        return anomalies
