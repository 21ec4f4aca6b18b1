"""The guard: residual nudging as a test on a Bayesian update, and bounds on the members.

At its minimum, Φ = ‖y - H(x)‖²_R + ‖x - xᵇ‖²_C is about χ² with p degrees of freedom, and Φ < β²p implies the paper's
bound ‖r‖_R < β√p. A larger Φ means that the prior was overconfident, so the update is made again with C + wB, for
the rising weights of `LADDER`, until it passes.
"""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor

from torchdarn import inputs, statistics
from torchdarn.covariance import Covariance, as_covariance, check_covariance, take
from torchdarn.draws import Purpose, label
from torchdarn.errors import InputError
from torchdarn.filters.inflation import centred_draws
from torchdarn.filters.problem import Analysis, Memory, Problem

LADDER = (0.003, 0.03, 0.3, 1.0)
_CLIMATE_WIDTH = 4.5  # standard deviations
_CLIMATE_MEMORY = 500  # cycles


def climb(
    attempt: Callable[[Tensor, float], Analysis], first: Analysis, limits: Tensor, keep_best: bool = False
) -> Analysis:
    """Repeat `attempt(positions, w)` up the ladder wherever the series "cost" is not under its limit."""
    zeros = torch.zeros_like(limits)
    analysis = replace(first, series={"iterations": zeros + 1, "guard_weight": zeros} | first.series)
    for weight in LADDER:
        failed = (~(analysis.series["cost"] < limits)).nonzero()[:, 0]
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


def adaptive_inflation(cost: Tensor, count: Tensor) -> Tensor:
    """A factor on the anomalies for a Φ over its mean p. It is gentler with few observations, whose Φ is noisy."""
    return 1 + 0.4 * (count / 20).clamp(max=1) * (cost / count - 1).clamp(0, 2)


def _checked_bounds(bounds: Any) -> Any:
    if bounds is None or bounds is False or (isinstance(bounds, str) and bounds == "off"):
        return None
    if isinstance(bounds, str):
        return inputs.choice(bounds, "bounds (if not a pair)", ("auto", "off"))
    try:
        lower, upper = bounds
        pair = [
            torch.as_tensor(open_end if side is None else side, dtype=torch.float64, device="cpu")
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
        covariance: the climatological covariance B, of which the diagonal is used. By default it is learned during
            the run, starting from the first ensemble.
        bounds: "auto", None, or hard limits (lower, upper), each a number, a vector or None.
        widen: False keeps the bounds only.
    """

    def __init__(self, *, covariance: Any = None, bounds: Any = "auto", widen: bool = True) -> None:
        given = covariance is None or isinstance(covariance, Covariance)
        self.covariance = covariance if given else check_covariance(covariance, "covariance", definite=False)
        self.bounds, self.widen = _checked_bounds(bounds), bool(widen)

    def _bind(self, ensemble: Tensor) -> tuple[Self, Memory]:
        bound, size = copy.copy(self), ensemble.shape[-1]
        if self.covariance is not None:
            bound.covariance = as_covariance(self.covariance, "covariance", size, ensemble, definite=False)
        if isinstance(self.bounds, list):
            if any(side.shape not in ((), (size,)) for side in self.bounds):
                raise InputError(f"each of the bounds must be a number or have shape [{size}]")
            bound.bounds = [side.to(ensemble) for side in self.bounds]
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

    def _noise(self, problem: Problem) -> Tensor:
        """Centred draws from N(0, B)."""
        draws = centred_draws(problem.draws, label(Purpose.GUARD, problem.step), problem.ensemble)
        return draws * self._variances(problem).sqrt()[:, None]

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
        return climb(attempt, scored(problem), beta.square() * problem.observed.count, keep_best=True)

    def _automatic_limits(self, problem: Problem, analysis: Analysis, beta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The mean, and the limits for the members.

        The limits are the climate's range, stretched to follow the forecast ensemble and any analysis that the
        observations demand. So they hold back a wild member or increment, but not a state that drifts.
        """
        deviation = self._variances(problem).sqrt()
        centre, reach = problem.memory["climate_mean"], _CLIMATE_WIDTH * deviation
        slack = torch.maximum(2 * deviation, problem.anomalies.abs().amax(1))

        def around(state: Tensor) -> tuple[Tensor, Tensor]:
            return torch.minimum(centre - reach, state - slack), torch.maximum(centre + reach, state + slack)

        mean = analysis.mean.clamp(*around(problem.mean))
        if not torch.equal(mean, analysis.mean):
            norms = problem.observed.residual_norm(torch.stack([mean, analysis.mean], dim=1))
            allowed = torch.maximum(1.01 * norms[:, 1], beta * problem.observed.count.sqrt())
            mean = torch.where((norms[:, 0] <= allowed)[:, None], mean, analysis.mean)
        return mean, *around(mean)

    def _finish(self, problem: Problem, analysis: Analysis, beta: Tensor) -> Analysis:
        """Apply the bounds, and add the analysis to the climate."""
        mean, anomalies, series = analysis.mean, analysis.anomalies, dict(analysis.series)
        series.pop("cost", None)
        if self.bounds is not None:
            if isinstance(self.bounds, str):
                mean, lower, upper = self._automatic_limits(problem, analysis, beta)
            else:
                lower, upper = (side.expand_as(mean) for side in self.bounds)
            members = anomalies + mean[:, None]
            clipped = members.clamp(lower[:, None], upper[:, None])
            series["bounded"] = ((clipped != members) | (mean != analysis.mean)[:, None]).to(mean.dtype).mean((1, 2))
            mean, anomalies = statistics.split(clipped)
        count = (problem.memory["climate_count"] + 1).clamp(max=_CLIMATE_MEMORY)
        departure, variance = mean.detach() - problem.memory["climate_mean"], problem.memory["climate_variance"]
        memory = {
            "climate_mean": problem.memory["climate_mean"] + departure / count,
            "climate_variance": variance + (departure.square() - variance) / count,
            "climate_count": count,
        }
        return Analysis(mean, anomalies, series, analysis.memory | memory, analysis.trace)
