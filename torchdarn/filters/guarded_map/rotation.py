"""Random rotations where they help, and do no harm.

Under a nonlinear model a square-root filter's members gather into a cluster and a few outliers. A rotation keeps the
mean and the covariance and undoes that. But it also makes a skewed variable normal, and so it is left out whenever it
would take a member past a bound, or change the sign of a variable that has always had the same one.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchdarn.analysis import inflation
from torchdarn.analysis.memory import MemoryPart
from torchdarn.analysis.problem import Analysis, Problem
from torchdarn.filters.guarded_map.totals import Totals
from torchdarn.models.noise import with_covariance
from torchdarn.numerics.backend import Backend
from torchdarn.numerics.draws import Purpose, label

_MOST_ROTATED = 128  # members; a rotation takes N²/2 draws


@dataclass
class Signs(MemoryPart):
    signs: Tensor  # [batch, state]: 1 or -1 for a variable that no member has had on the other side of zero, else 0

    @classmethod
    def of(cls, ensemble: Tensor) -> "Signs":
        lowest, highest = ensemble.detach().aminmax(dim=1)
        return cls((lowest >= 0).to(ensemble.dtype) - (highest <= 0).to(ensemble.dtype))


def is_cheap(ensemble: Tensor) -> bool:
    return ensemble.shape[1] <= max(_MOST_ROTATED, 2 * ensemble.shape[2])


def _rotate(problem: Problem, anomalies: Tensor, totals: Totals, backend: Backend) -> Tensor:
    key = label(Purpose.ROTATION, problem.step)
    if is_cheap(anomalies):
        return backend.run(inflation.rotate, anomalies, problem.draws, key)
    # New draws that are given the same covariance have the law of a rotation.
    products = anomalies.double().mT @ anomalies.double()
    draws = inflation.centred_draws(problem.draws, key, anomalies.double())
    rotated = with_covariance(draws * anomalies.detach().double().std(1, keepdim=True), products)
    return totals.keep(rotated.to(anomalies.dtype), anomalies, problem.rows)


def rotate_if_safe(
    problem: Problem,
    analysis: Analysis,
    wanted: Tensor,
    limits: tuple[Tensor, Tensor] | None,
    totals: Totals,
    backend: Backend,
) -> Analysis:
    """X' ← Ω X' in the experiments that are `wanted`, [batch], if that keeps all signs and `limits` [batch, state]."""
    signs = Signs.of(analysis.ensemble).signs
    signs = signs * (signs == Signs.read(problem.memory).signs)
    rotated = _rotate(problem, analysis.anomalies, totals, backend)
    members = analysis.mean[:, None] + rotated
    allowed = members * signs[:, None] >= 0
    if limits is not None:
        allowed &= (members >= limits[0][:, None]) & (members <= limits[1][:, None])
    analysis.anomalies = torch.where((wanted & allowed.all((1, 2)))[:, None, None], rotated, analysis.anomalies)
    analysis.memory |= Signs(signs).entries()
    return analysis
