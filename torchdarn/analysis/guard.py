"""The guard: residual nudging as a test on a Bayesian update, and bounds on the members.

At its minimum, Φ = ‖y - H(x)‖²_R + ‖x - xᵇ‖²_C is about χ² with p degrees of freedom, and Φ < β²p implies the paper's
bound ‖r‖_R < β√p. A larger Φ means that the prior was overconfident, so the update is made again with C + wB, for
the rising weights of `LADDER`, until it passes.
"""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from torchdarn.analysis.bounds import MemberBounds
from torchdarn.analysis.climate import climate_variances
from torchdarn.analysis.inflation import centred_draws
from torchdarn.analysis.problem import Analysis, Context, Problem
from torchdarn.errors import InputError
from torchdarn.numerics import inputs, labels
from torchdarn.numerics.covariance import Covariance, as_covariance, check_covariance
from torchdarn.numerics.draws import Purpose, label
from torchdarn.numerics.host_sync import HostSync
from torchdarn.numerics.inputs import Array

Bounds = Literal["auto", "off"] | Sequence[Array | None] | None

LADDER = (0.003, 0.03, 0.3, 1.0)


def climb_ladder(
    attempt: Callable[[Tensor, float], Analysis],
    first: Analysis,
    limits: Tensor,
    sync: HostSync,
    keep_best: bool = False,
    among: Tensor | bool = True,
) -> Analysis:
    """Repeat `attempt(positions, w)` up the ladder wherever `among` holds and "cost" is not under its limit."""
    zeros = torch.zeros_like(limits)
    analysis = replace(first, series={"iterations": zeros + 1, "guard_weight": zeros} | first.series)
    for weight in LADDER:
        failed = sync.rows(~(analysis.series["cost"] < limits) & among)
        if len(failed) == 0:
            break
        again = attempt(failed, weight)
        iterations = analysis.series["iterations"][failed] + again.series.get("iterations", 1)
        again = replace(again, series=again.series | {"iterations": iterations, "guard_weight": zeros[failed] + weight})
        order = torch.arange(len(limits), device=limits.device)
        order[failed] = torch.arange(len(limits), len(limits) + len(failed), device=limits.device)
        if keep_best:
            worse = ~(again.series["cost"] < analysis.series["cost"][failed].nan_to_num(torch.inf))
            order[failed] = torch.where(worse, failed, order[failed])
            analysis.series["iterations"] = analysis.series["iterations"].index_copy(0, failed, iterations)
        analysis = Analysis.gather([analysis, again], order)
    return replace(analysis, trace=first.trace)


def _fill_open_ends(side: object, open_end: float) -> object:
    if isinstance(side, list | tuple):
        return [_fill_open_ends(entry, open_end) for entry in side]
    return open_end if side is None else side.copy() if isinstance(side, np.ndarray) else side  # it may be read-only


def _check_bounds(bounds: Bounds | Literal[False]) -> str | list[Tensor] | None:
    if bounds is None or bounds is False or (isinstance(bounds, str) and bounds == "off"):
        return None
    if isinstance(bounds, str):
        return inputs.choice(bounds, "bounds (if not a pair)", ("auto", "off"))
    try:
        lower, upper = bounds
        pair = [
            torch.as_tensor(_fill_open_ends(side, open_end), dtype=torch.float64, device="cpu")
            for side, open_end in ((lower, -torch.inf), (upper, torch.inf))
        ]
        ordered = bool((pair[0] < pair[1]).all())
    except (TypeError, ValueError, RuntimeError):
        ordered = False
    if not ordered:
        raise InputError(f"bounds must be 'auto', 'off' or a pair (lower, upper) with lower < upper, got {bounds!r}")
    return pair


class Guard:
    """The guard and the bounds, for the `guard` argument of a filter.

    Args:
        covariance: the climatological covariance B, of which the diagonal is used. By default that of a built-in model
            or of a simulated twin; else it is learned during the run, starting from the first ensemble.
        bounds: "auto", None, or hard limits (lower, upper), each a number, a vector, a dict by variable or None.
            Hard limits also hold for every state that the model is given.
        widen: False keeps the bounds only.
    """

    def __init__(self, *, covariance: Array | None = None, bounds: Bounds = "auto", widen: bool = True) -> None:
        self._labelled: dict[str, Any] = {}  # the arguments that wait for the variables' names
        if labels.is_labelled(covariance):
            self._labelled["covariance"] = covariance
            covariance = None
        self.covariance = None if covariance is None else check_covariance(covariance, "covariance", definite=False)
        self._set_bounds(bounds)
        self.widen = bool(widen)

    def _set_bounds(self, bounds: Bounds) -> None:
        self._labelled = {name: value for name, value in self._labelled.items() if name != "bounds"}
        if isinstance(bounds, list | tuple) and len(bounds) == 2 and any(map(labels.is_labelled, bounds)):
            self._labelled["bounds"] = bounds
            bounds = (None, None)
        self.bounds = _check_bounds(bounds)


def has_labels(guard: Guard | None) -> bool:
    return guard is not None and bool(guard._labelled)


def bounds_by_name(bounds: Any, names: labels.Names) -> Any:
    """The bounds with each labelled side as a vector, which is open at the variables that it omits."""
    if not isinstance(bounds, list | tuple):
        return bounds
    sides = []
    for side, open_end in zip(bounds, (-np.inf, np.inf), strict=True):
        values = names.vector(side, "bounds", fill=open_end)
        sides.append(np.where(np.isnan(values), open_end, values) if labels.is_labelled(side) else side)
    return sides


def guard_by_name(guard: Guard, names: labels.Names) -> Guard:
    """A copy whose labelled arguments are in the order of the variables."""
    matched = copy.copy(guard)
    matched._labelled = {}
    if "covariance" in guard._labelled:
        covariance = names.covariance(guard._labelled["covariance"], "covariance")
        matched.covariance = check_covariance(covariance, "covariance", definite=False)
    if "bounds" in guard._labelled:
        matched.bounds = _check_bounds(bounds_by_name(guard._labelled["bounds"], names))
    return matched


def guard_of(guard: Guard | bool, bounds: Bounds) -> Guard | None:
    """For a filter's arguments of these names."""
    if bounds is None:
        return guard if isinstance(guard, Guard) else Guard() if guard else None
    bounded = copy.copy(guard) if isinstance(guard, Guard) else Guard(widen=guard)
    bounded._set_bounds(bounds)
    return bounded


def guard_draws(problem: Problem) -> Tensor:
    """Standard normal ones, [batch, member, state], that leave the mean where it is."""
    return centred_draws(problem.draws, label(Purpose.GUARD, problem.step), problem.ensemble)


@dataclass(frozen=True)
class BoundGuard:
    """A `Guard` in one run."""

    inflates: bool  # a prior that fails the test
    covariance: Covariance | None  # B, unless it is learned as the `RunningClimate`
    bounds: MemberBounds

    @classmethod
    def of(cls, guard: Guard, context: Context) -> "BoundGuard":
        like = context.first_ensemble
        if guard.covariance is None:
            covariance = context.climate_covariance(full=False)
        else:
            covariance = as_covariance(guard.covariance, "covariance", like.shape[-1], like, definite=False)
        hard = context.limits.inner_bounds if isinstance(guard.bounds, list) and context.limits else None
        bounds = MemberBounds(hard, guard.bounds == "auto", covariance, context.backend.syncs_freely)
        return cls(guard.widen, covariance, bounds)

    def variances(self, problem: Problem) -> Tensor:
        """The diagonal of B, [batch, state]."""
        return climate_variances(self.covariance, problem)

    def run_update(self, update: Callable[[Problem], Analysis], problem: Problem, beta: Tensor) -> Analysis:
        """Guard any ensemble update: add draws from N(0, wB), and take Φ as rᵇᵀR⁻¹rᵃ, as it is in the linear case."""

        def update_with_cost(part: Problem) -> Analysis:
            analysis = update(part)
            before, after = part.observed.misfit(part.mean), part.observed.misfit(analysis.mean)
            cost = torch.maximum((before * after).sum(-1), after.square().sum(-1))
            return replace(analysis, series=analysis.series | {"cost": cost})

        def attempt(positions: Tensor, weight: float) -> Analysis:
            part = problem.take(positions)
            noise = guard_draws(part) * self.variances(part).sqrt()[:, None]
            return update_with_cost(replace(part, ensemble=part.ensemble + weight**0.5 * noise))

        # A wider ensemble also meets more of the operator's curvature, so a linear update can get worse up the ladder.
        limits = beta.square() * problem.observed.count
        analysis = climb_ladder(attempt, update_with_cost(problem), limits, HostSync(), keep_best=True)
        del analysis.series["cost"]
        return analysis
