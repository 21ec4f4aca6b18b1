"""The rank histogram filter.

The prior of one observed quantity is uniform between nodes: the sorted members, and a fine ladder along each tail. The
misfit r is taken as linear between them, so the likelihood exp(-r²/2) is integrated exactly, however narrow it is.
"""

import copy
import math
from collections.abc import Callable
from statistics import NormalDist

import torch
from torch import Tensor
from torch.special import log_ndtr, ndtri

from torchdarn.analysis.problem import Context, Problem
from torchdarn.filters.contract import Sizes, Traits
from torchdarn.filters.kalman.eakf import EAKF
from torchdarn.numerics import statistics
from torchdarn.observations.likelihood import Deviance

_RUNGS = [3 * math.expm1(rung / 40) for rung in range(97)]  # a tail's nodes: 0.08 deviations apart at first, out to 30
_NARROW = 1e-5  # over a smaller change of r, the difference of two Φ loses its digits
_UNDERFLOW = -600.0  # the log of a probability that float64 can still invert
_READS = 0.9  # the squared correlation over which a sensor counts as reading a variable, and shares its bounds


def _log_cumulatives(first: Tensor, second: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """ln Φ at the ends of intervals, mirrored to where Φ is small and so exact; and the ends as they were used."""
    side = torch.where(first + second > 0, -1, 1)
    first, second = side * first, side * second
    second = torch.where((second - first).abs() < _NARROW, first + _NARROW, second)
    return log_ndtr(first), log_ndtr(second), first, second


def _log_mean_density(start: Tensor, end: Tensor, first: Tensor, second: Tensor) -> Tensor:
    return torch.maximum(start, end) + (-torch.expm1(-(end - start).abs()) / (second - first).abs()).log()


def _quantiles(nodes: Tensor, log_masses: Tensor, misfits: Tensor, levels: Tensor) -> Tensor:
    """Of the posterior, given the prior's mass between each two nodes, and r at them."""
    ends = _log_cumulatives(misfits[:, :-1], misfits[:, 1:])
    masses = (log_masses + _log_mean_density(*ends)).softmax(-1)
    totals = masses.cumsum(-1)
    at = torch.searchsorted(totals.detach(), levels).clamp(max=masses.shape[1] - 1)
    parts = torch.stack([totals, masses, nodes[:, :-1], nodes[:, 1:], *ends])
    total, mass, left, right, start, end, first, second = parts.gather(2, at.expand(len(parts), -1, -1))
    rest = ((total - levels) / mass).clamp(1e-12, 1 - 1e-12)
    level = torch.logaddexp(start + rest.log(), end + (-rest).log1p())
    inverted = (ndtri(level.clamp(_UNDERFLOW, -1e-15).exp()) - first) / (second - first)
    return left.lerp(right, torch.where(level > _UNDERFLOW, inverted, (level - start) / (end - start)).clamp(0, 1))


def _tails(rungs: Tensor, members: int) -> Tensor:
    """The log masses between the rungs of a normal tail that starts at the last member, in units of 1 / (N + 1)."""
    places = rungs + NormalDist().inv_cdf(members / (members + 1))
    return (_log_mean_density(*_log_cumulatives(places[..., :-1], places[..., 1:])) + rungs.diff().log()).log_softmax(
        -1
    )


def _quantities(problem: Problem) -> tuple[Tensor, Callable[[Tensor, int], Tensor]]:
    """What the sensors see, [batch, member, sensor]; and the misfit of any values [batch, node] of one of them."""
    observed = problem.observed
    if not isinstance(observed.operator, Deviance):
        return problem.misfits, lambda values, sensor: values
    # The state is far more nearly linear in H(x) than in its deviance residual.
    residual, seen = copy.copy(observed.operator), observed.operator.inner(problem.ensemble, observed.time)
    residual.inner = lambda values, time: values  # type: ignore[assignment]

    def misfit(values: Tensor, sensor: int) -> Tensor:
        return residual(values[..., None].expand(-1, -1, seen.shape[-1]), observed.time)[..., sensor]

    return observed.mask_missing(seen), misfit


class RHF(EAKF):
    """The rank histogram filter (Anderson 2010): the EAKF with a scalar update that is not Gaussian.

    Each gap between the sorted members, and each normal tail beyond them, holds an equal share of the prior. The
    members move to the same quantiles of the posterior. With `bounds`, the tails end at those of the variable that the
    sensor reads. It takes any `likelihood`.
    """

    _traits = Traits(name="rhf", title="RHF", localizes=True, adapts=True, takes_any_likelihood=True)

    def _prepare(self, context: Context) -> None:
        super()._prepare(context)
        (_, members, _), device = context.first_ensemble.shape, context.first_ensemble.device
        self._rungs = torch.tensor(_RUNGS, dtype=torch.float64, device=device).expand(1, 2, -1)
        self._tails = _tails(self._rungs, members)
        self._levels = torch.arange(1, members + 1, dtype=torch.float64, device=device) / (members + 1)

    def _working_values(self, sizes: Sizes) -> int:
        return super()._working_values(sizes) + 8 * len(_RUNGS) * (sizes.sensors + 8)

    def _room(self, states: Tensor, prior: Tensor, order: Tensor) -> Tensor:
        """[batch, 2]: how far the lowest and the highest value may go on before their members meet a bound."""
        assert self._context.limits is not None
        lower, upper = self._context.limits.inner_bounds
        anomalies, seen = statistics.split(states)[1], statistics.split(prior[..., None])[1]
        slopes = (anomalies * seen).sum(1, keepdim=True) / seen.square().sum(1, keepdim=True)
        reads = (statistics.unit_columns(seen).mT @ statistics.unit_columns(anomalies)).square() > _READS
        outermost = states.take_along_dim(torch.stack([order[:, 0], order[:, -1]], 1)[..., None], 1)
        outwards = torch.cat([-slopes, slopes], 1)
        room = (torch.where(outwards > 0, upper, lower) - outermost) / outwards
        return torch.where(reads, room, torch.inf).amin(-1)

    def _increments(self, prior: Tensor, misfit: Callable[[Tensor], Tensor], states: Tensor) -> Tensor:
        """Of one sensor's values, [batch, member]."""
        (ranked, order), rungs, tails = prior.sort(stable=True), self._rungs, self._tails
        deviation = statistics.mean_and_deviation(prior)[1][:, None, None]
        if self._context.limits is not None:
            room = self._room(states.detach().double(), prior.detach(), order)[..., None] / deviation.detach()
            rungs = rungs * (room / _RUNGS[-1]).nan_to_num(1).clamp(1e-9, 1)
            tails = _tails(rungs, prior.shape[1])
        (below, above), tails = (deviation * rungs[..., 1:]).unbind(1), tails.expand(len(prior), -1, -1)
        nodes = torch.cat([ranked[:, :1] - below.flip(1), ranked, ranked[:, -1:] + above], 1)
        log_masses = torch.cat([tails[:, 0].flip(1), torch.zeros_like(ranked[:, 1:]), tails[:, 1]], 1)
        posterior = _quantiles(nodes, log_masses, misfit(nodes), self._levels.repeat(len(prior), 1))
        return torch.zeros_like(prior).scatter(1, order, posterior - ranked)

    def update(self, problem: Problem) -> Tensor:
        size, (seen, misfit) = problem.ensemble.shape[-1], _quantities(problem)
        joint = torch.cat([problem.ensemble, seen], dim=-1).mT.contiguous()
        local = self._neighbours(problem, of_sensors=True)
        for sensor in range(seen.shape[-1]):
            prior = joint[:, size + sensor].clone().double()
            change = self._increments(prior, lambda nodes: misfit(nodes, sensor), joint[:, :size].mT)  # noqa: B023
            anomalies = prior - prior.mean(1, keepdim=True)
            square = anomalies.square().sum(1, keepdim=True)
            weights = (anomalies / torch.where(square == 0, 1, square))[..., None].to(joint)
            part = joint if local is None else joint[:, local[0][sensor]]
            moves = ((part - part.mean(-1, keepdim=True)) @ weights) * change[:, None].to(joint)
            if local is None:
                joint = joint + moves
            else:
                joint.index_add_(1, local[0][sensor], moves * local[1][:, sensor, :, None])
        return joint[:, :size].mT.contiguous()
