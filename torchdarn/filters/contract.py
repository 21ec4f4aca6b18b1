"""The contract between a run and a filter.

A filter is a subclass of `Filter`. It writes `update`. A built-in one also declares its `Traits`, and may override the
hooks that follow `first_memory`; they start with an underscore so that users' subclasses are free to use any name.

A run sees a filter only through `BoundFilter`, and before that through the functions at the end of this file.
"""

import copy
import inspect
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Literal, NamedTuple, Self

from torch import Tensor

from torchdarn.analysis.climate import RunningClimate
from torchdarn.analysis.cycles import Completed, Cycles
from torchdarn.analysis.guard import BoundGuard, Bounds, Guard, guard_of
from torchdarn.analysis.inflation import check_factor, inflate
from torchdarn.analysis.localization.layout import check_half_width, is_adaptive, localizes
from torchdarn.analysis.memory import Memory
from torchdarn.analysis.problem import Analysis, Context, Problem
from torchdarn.analysis.window import WindowStart
from torchdarn.errors import InputError
from torchdarn.filters import declarations, user_update
from torchdarn.filters.belief import Belief
from torchdarn.numerics import inputs, memory_limit, statistics
from torchdarn.numerics.covariance import take
from torchdarn.numerics.inputs import PerExperiment
from torchdarn.observations.resolution import find_least_steps

# The common settings that act on equally likely members.
ENSEMBLE_SETTINGS = ("inflation", "additive_inflation", "relaxation", "rotate", "guard", "exact_noise")


@dataclass(frozen=True)
class Traits:
    """What a kind of filter is called, and what it can do. `config.filters` reads the first three from source."""

    name: str = "custom"  # on the command line
    title: str = ""  # in figures
    collapses: bool = False  # by design its spread ends far under its error, and the command says so
    localizes: bool = False
    adapts: bool = False  # it takes "adaptive" for inflation and localization
    smooths: bool = True  # the smoother can run beside it
    takes_any_likelihood: bool = False
    takes_slopes: bool = False  # of the operator, which is then tried for roughness
    adds_known_noise: bool = False  # it builds its covariance from Q and `Problem.before_noise`
    whitens_by_correlation: bool = False  # so that a full R gives the same numbers in any units of the sensors
    compiles: bool = False  # its update, with `torch.compile`
    replaces_members: bool = True  # that have failed
    wraps: bool = False  # another filter, its `inner`, which has the common settings
    lacks: tuple[str, ...] = ()  # common settings that have no meaning for it, and that it refuses
    not_in_configs: tuple[str, ...] = ()  # settings that a config's keys of the same name do not reach


class Sizes(NamedTuple):
    members: int
    size: int  # of the state
    sensors: int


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
            A filter of your own has it only if it declares it, and applies `tapers`: see docs/own-filter.md.
        beta: β in the bound β√p on the residual norm.
        guard: a `Guard`, or True for the default one.
        bounds: those of `Guard`, with or without one: "auto", "off" or a pair (lower, upper).
        transform: update each variable that has hard bounds as its logarithm, or its logit between two, so that no
            members pile up on them: True, or a switch for each variable. Its noise and inflation act in that space too.
        exact_noise: add model noise without sampling error. With no more members than variables, only the mean and
            the variances are exact, except in `GuardedMAP`, which adds Q to its covariance as it is.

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

    _traits: ClassVar[Traits] = Traits()
    _given: dict[str, object]  # to the constructor
    _looks_back = 0  # observation times: how much earlier a smoother's estimate is
    # The hooks run on a copy that is bound to one run, and has these.
    _context: Context
    _bound_guard: BoundGuard | None = None
    _belief: Belief | None = None  # set by `_prepare`, if its estimate is not that of equally likely members

    def __new__(cls, *_: object, **given: object) -> Self:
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
        **own: object,
    ) -> None:
        declared = declarations.attribute_settings(type(self))
        for name in own.keys() - declared.keys():
            known = ", ".join(declarations.all_settings(type(self)))
            raise TypeError(f"{type(self).__name__} has no setting {name}; it has {known}")
        self.inflation = check_factor(inflation)
        self.exact_noise, self.transform = bool(exact_noise), transform
        self.additive_inflation = inputs.setting(additive_inflation, "additive_inflation", low_allowed=True)
        self.relaxation = inputs.setting(relaxation, "relaxation", high=1, low_allowed=True)
        self.rotate = bool(rotate)
        self.localization = check_half_width(localization)
        self.beta = inputs.setting(beta, "beta")
        if localizes(self.localization) and not (self._traits.localizes or "localization" in declared):
            way = "letkf has it" if declarations.is_built_in(self) else "declare it as a setting, and use self.tapers"
            raise InputError(f"localization is not available in {type(self).__name__}; {way}")
        for name in ("inflation", "localization"):
            if is_adaptive(getattr(self, name)) and not self._traits.adapts:
                raise InputError(
                    f"{name}=adaptive is not available in {type(self).__name__}; guarded_map, etkf, letkf, eakf and "
                    "rhf have it"
                )
        unset = [name for name in declared if name not in self._given and hasattr(type(self), name)]
        own |= {name: getattr(type(self), name) for name in unset}
        vars(self).update(own)
        self.guard = guard_of(own.get("guard", guard), own.get("bounds", bounds))  # type: ignore[arg-type]
        self._refuse_what_it_lacks()

    def _refuse_what_it_lacks(self) -> None:
        for name in self._traits.lacks:
            own, usual = getattr(self, name), inspect.signature(Filter.__init__).parameters[name].default
            if name == "guard":  # hard bounds alone need none of it
                own = own is not None and (own.widen or own.bounds == "auto")
            if isinstance(own, Tensor) or own != usual:
                shown = "guard or bounds=auto" if name == "guard" else name
                raise InputError(f"{shown} is not available in {type(self).__name__}")

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{name}={inputs.brief(own)}' for name, own in self._given.items())})"

    def __copy__(self) -> Self:
        copied = object.__new__(type(self))
        vars(copied).update(vars(self))
        return copied

    @abstractmethod
    def update(self, problem: Problem) -> Tensor | Analysis:
        """Return the analysis members, `[batch, member, state]`, or an `Analysis`.

        The guard may call this again with a wider ensemble.
        """

    def tapers(self, problem: Problem) -> tuple[Tensor, Tensor]:
        """For `update`: the Gaspari-Cohn tapers of the setting `localization`, over the run's geometry.

        They are `[batch, sensor, sensor]` and `[batch, sensor, state]`, and all ones if there is no localization.
        """
        layout, (batch, _, size) = self._context.layout, problem.ensemble.shape
        is_local, known = localizes(self.localization), vars(self).get("_known_tapers")
        if known is None and is_local:
            layout.follow_sensors(problem.step)
        sensors = layout.sensors if is_local else None
        if known is None or known[0] is not sensors:  # they have moved
            known = vars(self)["_known_tapers"] = sensors, layout.gain_tapers(self.localization)
        count, one = layout.operator.size, problem.mean.new_ones(1, 1, 1)
        among, across = (take(own, problem.rows) for own in known[1] or (one, one))
        return among.expand(batch, count, count), across.expand(batch, count, size)

    def first_memory(self, ensemble: Tensor) -> Memory:
        """Tensors `[batch, ...]` by name, to be carried from cycle to cycle and checkpointed. By default none."""
        return {}

    def _prepare(self, context: Context) -> None:  # noqa: B027
        """Check the settings against the run, and work out what all cycles share."""

    def _start_memory(self, ensemble: Tensor, step: int) -> Memory:
        """That of a filter which has learned nothing, and whose members at this step are known; -1 is no step.

        It is called at the start, and on resuming a checkpoint that lacks some of its entries.
        """
        return {}

    def _place_sensors(self) -> None:
        """They have moved."""
        self._prepare(self._context)

    def _analyse(self, problem: Problem) -> Analysis:
        """One whole analysis: the update under the guard, then inflation, then bounds."""
        return self._inflate_and_bound(problem, self._update_under_guard(problem))

    def _runs_cycles(self) -> bool:
        """Whether it has a kernel for `_run_cycles`."""
        return False

    def _run_cycles(self, cycles: Cycles) -> Completed | None:
        """Forecasts and analyses in one kernel. None if it will never serve this run."""
        return None

    def _move_mean(self, analysis: Analysis, mean: Tensor) -> Analysis:
        """This filter's analysis, with the mean that a wrapping filter chose."""
        if self._belief is not None:
            raise InputError(f"inner cannot be {type(self).__name__}: its estimate is not its members' plain mean")
        moved, window = replace(analysis, mean=mean), WindowStart.read(analysis.memory)
        if window.ensemble is not None:
            window.ensemble, window.centre = moved.ensemble, None if window.centre is None else mean.detach()
        return replace(moved, memory=moved.memory | window.entries())

    def _resolved_defaults(self) -> dict[str, object]:
        """For the run's record: settings whose attributes do not say what is in use."""
        return {}

    def _working_values(self, sizes: Sizes) -> int:
        """About how many numbers one experiment holds at the peak of a cycle."""
        return 12 * sizes.members * (sizes.size + sizes.sensors) + (6 * sizes.members**2 if self.rotate else 0)

    def _values_at_once(self, sizes: Sizes) -> int:
        """About how many numbers of one experiment the most frequent operations work on."""
        return sizes.members * sizes.size

    # The parts of `_analyse`, for filters that put them together otherwise.

    def _call_update(self, problem: Problem) -> Analysis:
        if not declarations.is_built_in(type(self).update):
            return user_update.call_checked(type(self).__name__, self.update, problem)
        found = self.update(problem)
        return found if isinstance(found, Analysis) else Analysis(*statistics.split(found))

    def _update_under_guard(self, problem: Problem) -> Analysis:
        if self._bound_guard is None or not self._bound_guard.inflates:
            return self._call_update(problem)
        return self._bound_guard.run_update(self._call_update, problem, problem.each(self.beta))

    def _inflate_and_bound(self, problem: Problem, analysis: Analysis) -> Analysis:
        analysis.anomalies = inflate(self, problem, analysis.anomalies, self._context.backend)
        if self._bound_guard is not None:
            analysis = self._bound_guard.bounds.apply(problem, analysis, problem.each(self.beta))
            analysis.memory = analysis.memory | RunningClimate.read(problem.memory).add(analysis.mean).entries()
        return analysis


class BoundFilter:
    """All that a run asks of a filter. It works on a copy, so the user's object stays free for other runs.

    The run keeps and checkpoints the memory, from `first_memory` on, and knows three kinds of entries in it. It
    forecasts a `WindowStart.centre` beside the members. It scores "smoothed_mean" at "smoothed_step". And when it
    replaces members, `mix_members` does the same to those in the memory.
    """

    def __init__(self, filter: Filter, context: Context) -> None:
        self.settings = bound = copy.copy(filter)
        self.traits, like = filter._traits, context.first_ensemble
        vars(bound).update({name: own.to(like).expand(len(like)) for name, own in per_experiment(filter).items()})
        sizes = Sizes(like.shape[1], like.shape[2], context.operator.size)
        memory_limit.require(len(like) * working_values(bound, sizes), like)
        if (
            self.traits.takes_slopes
            and (steps := find_least_steps(context.operator, context.layout.sample)) is not None
        ):
            context.operator.least_steps = steps[None]
        bound._context = context
        bound._bound_guard = self.guard = None if filter.guard is None else BoundGuard.of(filter.guard, context)
        bound._prepare(context)
        if context.backend.compile and not (self.traits.compiles or context.backend.allows_kernels):
            message = f"compile=true serves the forecasts of {title_of(filter)}, but not all of its update"
            warnings.warn(message, stacklevel=1)
        self.belief, self.looks_back = bound._belief, bound._looks_back
        self.first_memory = self.start_memory(like, 0 if context.runs_model else -1)
        own = bound.first_memory(like.detach().clone())
        self.first_memory |= user_update.check_first_memory(type(filter).__name__, own, len(like))
        self.first_memory |= {} if self.guard is None else RunningClimate.start(like).entries()

    def analyse(self, problem: Problem) -> Analysis:
        return self.settings._analyse(problem)

    def runs_cycles(self) -> bool:
        return self.settings._runs_cycles()

    def run_cycles(self, cycles: Cycles) -> Completed | None:
        return self.settings._run_cycles(cycles)

    def start_memory(self, ensemble: Tensor, step: int) -> Memory:
        return self.settings._start_memory(ensemble, step)

    def place_sensors(self) -> None:
        self.settings._place_sensors()

    def move_mean(self, analysis: Analysis, mean: Tensor) -> Analysis:
        return self.settings._move_mean(analysis, mean)

    def resolved_defaults(self) -> dict[str, object]:
        return self.settings._resolved_defaults()

    @staticmethod
    def mix_members(memory: Memory, mix: Callable[[Tensor], Tensor]) -> Memory:
        """The entries that change when `mix` is applied to the members, [batch, member, state]."""
        return {name: mix(memory[name]) for name in ("start_ensemble", "window_ensemble") if name in memory}


def traits_of(filter: Filter | type[Filter]) -> Traits:
    return filter._traits


def title_of(filter: Filter) -> str:
    return filter._traits.title if declarations.is_built_in(filter) else type(filter).__name__


def given_settings(filter: Filter) -> dict[str, object]:
    return filter._given


def innermost(filter: Filter) -> Filter:
    """The filter that has the common settings: this one, unless it wraps another."""
    return innermost(vars(filter)["inner"]) if filter._traits.wraps else filter


def per_experiment(filter: Filter) -> dict[str, Tensor]:
    """The settings that have a value for each experiment."""
    notes = declarations.all_settings(Filter) | declarations.all_settings(type(filter))
    return declarations.per_experiment(filter, notes)


def working_values(filter: Filter, sizes: Sizes) -> int:
    return innermost(filter)._working_values(sizes)


def values_at_once(filter: Filter, sizes: Sizes) -> int:
    return innermost(filter)._values_at_once(sizes)
