"""The guard: residual nudging as a test on a Bayesian update, and bounds on the members.

At its minimum, Φ = ‖y - H(x)‖²_R + ‖x - xᵇ‖²_C is about χ² with p degrees of freedom, and Φ < β²p implies the paper's
bound ‖r‖_R < β√p. A larger Φ means that the prior was overconfident, so the update is made again with C + wB, for
the rising weights of `LADDER`, until it passes.
"""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Literal, Self

import numpy as np
import torch
from torch import Tensor

from torchdarn.analysis.inflation import centred_draws
from torchdarn.analysis.problem import Analysis, Context, Memory, Problem
from torchdarn.errors import InputError
from torchdarn.numerics import constants, inputs, statistics
from torchdarn.numerics.covariance import as_covariance, check_covariance, take
from torchdarn.numerics.draws import Purpose, label
from torchdarn.numerics.host_sync import HostSync
from torchdarn.numerics.inputs import Array

Bounds = Literal["auto", "off"] | Sequence[Array | None] | None

LADDER = (0.003, 0.03, 0.3, 1.0)


def climb(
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
        analysis = Analysis.gathered([analysis, again], order)
    return replace(analysis, trace=first.trace)


def _filled(side: Any, open_end: float) -> Any:
    if isinstance(side, list | tuple):
        return [_filled(entry, open_end) for entry in side]
    return open_end if side is None else side.copy() if isinstance(side, np.ndarray) else side  # it may be read-only


def _checked_bounds(bounds: Any) -> Any:
    if bounds is None or bounds is False or (isinstance(bounds, str) and bounds == "off"):
        return None
    if isinstance(bounds, str):
        return inputs.choice(bounds, "bounds (if not a pair)", ("auto", "off"))
    try:
        lower, upper = bounds
        pair = [
            torch.as_tensor(_filled(side, open_end), dtype=torch.float64, device="cpu")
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
        bounds: "auto", None, or hard limits (lower, upper), each a number, a vector or None. Hard limits also hold
            for every state that the model is given.
        widen: False keeps the bounds only.
    """

    _syncs_freely: bool

    def __init__(self, *, covariance: Array | None = None, bounds: Bounds = "auto", widen: bool = True) -> None:
        self.covariance: Any = (
            None if covariance is None else check_covariance(covariance, "covariance", definite=False)
        )
        self.bounds, self.widen = _checked_bounds(bounds), bool(widen)

    @classmethod
    def _of(cls, guard: "Guard | bool", bounds: Bounds) -> "Guard | None":
        """For a filter's arguments of these names."""
        if bounds is None:
            return guard if isinstance(guard, Guard) else cls() if guard else None
        own = copy.copy(guard) if isinstance(guard, Guard) else cls(widen=guard)
        own.bounds = _checked_bounds(bounds)
        return own

    def _bind(self, context: Context) -> tuple[Self, Memory]:
        bound, ensemble = copy.copy(self), context.first_ensemble
        size, bound._syncs_freely = ensemble.shape[-1], context.backend.syncs_freely(ensemble)
        if self.covariance is None:
            bound.covariance = context.climate_covariance(full=False)
        else:
            bound.covariance = as_covariance(self.covariance, "covariance", size, ensemble, definite=False)
        if isinstance(self.bounds, list):
            assert context.limits is not None
            bound.bounds = list(context.limits.inner_bounds)
        ensemble = ensemble.detach()
        return bound, {
            "climate_mean": ensemble.mean(1),
            "climate_variance": statistics.variance(ensemble),
            "climate_count": ensemble.new_full((len(ensemble), 1), 20),
        }

    def _variances(self, problem: Problem) -> Tensor:
        """The diagonal of B."""
        if self.covariance is None:
            return problem.memory["climate_variance"]
        return take(self.covariance.diagonal(), problem.rows).expand_as(problem.mean)

    def _within_hard_bounds(self, members: Tensor) -> Tensor:
        return members.clamp(*self.bounds) if isinstance(self.bounds, list) else members

    @staticmethod
    def _draws(problem: Problem) -> Tensor:
        return centred_draws(problem.draws, label(Purpose.GUARD, problem.step), problem.ensemble)

    def _noise(self, problem: Problem) -> Tensor:
        """Centred draws from N(0, B)."""
        return self._draws(problem) * self._variances(problem).sqrt()[:, None]

    def _around(self, update: Callable[[Problem], Analysis], problem: Problem, beta: Tensor) -> Analysis:
        """Guard any ensemble update: widen by adding draws, and take Φ as rᵇᵀR⁻¹rᵃ, as it is in the linear case."""

        def scored(part: Problem) -> Analysis:
            analysis = update(part)
            before, after = part.observed.misfit(part.mean), part.observed.misfit(analysis.mean)
            cost = torch.maximum((before * after).sum(-1), after.square().sum(-1))
            return replace(analysis, series=analysis.series | {"cost": cost})

        def attempt(positions: Tensor, weight: float) -> Analysis:
            part = problem.take(positions)
            return scored(replace(part, ensemble=part.ensemble + weight**0.5 * self._noise(part)))

        # A wider ensemble also meets more of the operator's curvature, so a linear update can get worse up the ladder.
        return climb(attempt, scored(problem), beta.square() * problem.observed.count, HostSync(), keep_best=True)

    def _limits(self, problem: Problem, state: Tensor) -> tuple[Tensor, Tensor] | None:
        """The limits for members round `state`.

        Automatic ones are the climate's range, stretched to leave room for the forecast ensemble round that state. So
        they hold back a wild member or increment, but not a state that drifts.
        """
        if not isinstance(self.bounds, str):
            return None if self.bounds is None else (self.bounds[0].expand_as(state), self.bounds[1].expand_as(state))
        deviation = self._variances(problem).sqrt()
        centre, reach = problem.memory["climate_mean"], constants.CLIMATE_WIDTH * deviation
        slack = torch.maximum(2 * deviation, problem.anomalies.abs().amax(1))
        return torch.minimum(centre - reach, state - slack), torch.maximum(centre + reach, state + slack)

    def _held_back(self, problem: Problem, analysis: Analysis, beta: Tensor) -> Tensor:
        """The mean within the automatic limits round the forecast, unless the observations demand more."""
        mean = analysis.mean.clamp(*self._limits(problem, problem.mean) or ())
        if not (self._syncs_freely and torch.equal(mean, analysis.mean)):
            norms = problem.observed.residual_norm(torch.stack([mean, analysis.mean], dim=1))
            allowed = torch.maximum(1.01 * norms[:, 1], beta * problem.observed.count.sqrt())
            mean = torch.where((norms[:, 0] <= allowed)[:, None], mean, analysis.mean)
        return mean

    def _finish(self, problem: Problem, analysis: Analysis, beta: Tensor, doubted: Tensor | None = None) -> Analysis:
        """Apply the bounds, and add the analysis to the climate. Automatic bounds spare what is not `doubted`."""
        mean, anomalies, series = analysis.mean, analysis.anomalies, dict(analysis.series)
        series.pop("cost", None)
        spared = ~doubted[:, None] if doubted is not None and isinstance(self.bounds, str) else None
        if isinstance(self.bounds, str):
            mean = self._held_back(problem, analysis, beta)
        if (limits := self._limits(problem, mean)) is not None:
            lower, upper = limits
            if spared is not None:
                mean = torch.where(spared, analysis.mean, mean)
                lower, upper = lower.masked_fill(spared, -torch.inf), upper.masked_fill(spared, torch.inf)
            members = anomalies + mean[:, None]
            clipped = members.clamp(lower[:, None], upper[:, None])
            series["bounded"] = ((clipped != members) | (mean != analysis.mean)[:, None]).to(mean.dtype).mean((1, 2))
            mean, anomalies = statistics.split(clipped)
        count = (problem.memory["climate_count"] + 1).clamp(max=constants.CLIMATE_MEMORY)
        departure, variance = mean.detach() - problem.memory["climate_mean"], problem.memory["climate_variance"]
        # A variable that is not observed has a steady mean, but no narrow climate. Only `GuardedMAP` counts that.
        square = departure.square() + (0 if doubted is None else statistics.variance(anomalies.detach()))
        memory = {
            "climate_mean": problem.memory["climate_mean"] + departure / count,
            "climate_variance": variance + (square - variance) / count,
            "climate_count": count,
        }
        return Analysis(mean, anomalies, series, analysis.memory | memory, analysis.trace)
