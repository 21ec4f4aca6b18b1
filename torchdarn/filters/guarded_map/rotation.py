"""Random rotations where they help, and do no harm.

Under a nonlinear model a square-root filter's members gather into a cluster and a few outliers. A rotation keeps the
mean and the covariance and undoes that. But it also makes a skewed variable normal, and so it is left out whenever it
would take a member past a bound, or change the sign of a variable that has always had the same one.
"""

import torch
from torch import Tensor

from torchdarn.analysis import inflation
from torchdarn.analysis.adaptive import linear_gaussian
from torchdarn.analysis.guard import Guard
from torchdarn.analysis.problem import Analysis, Problem
from torchdarn.models.noise import with_covariance
from torchdarn.numerics.backend import Backend
from torchdarn.numerics.draws import Purpose, label
from torchdarn.numerics.inputs import Setting

_MOST_ROTATED = 128  # members; a rotation takes N²/2 draws


def signs(ensemble: Tensor) -> Tensor:
    """1 or -1 for a variable that no member has on the other side of zero, and else 0."""
    lowest, highest = ensemble.detach().aminmax(dim=1)
    return (lowest >= 0).to(ensemble.dtype) - (highest <= 0).to(ensemble.dtype)


def rotates(ensemble: Tensor) -> bool:
    """Whether a rotation is cheap enough."""
    return ensemble.shape[1] <= max(_MOST_ROTATED, 2 * ensemble.shape[2])


def _rotated(problem: Problem, anomalies: Tensor, backend: Backend) -> Tensor:
    key = label(Purpose.ROTATION, problem.step)
    if rotates(anomalies):
        return backend.choose("rotation.rotate", inflation.rotate, anomalies)(anomalies, problem.draws, key)
    # New draws that are given the same covariance have the law of a rotation.
    products = anomalies.double().mT @ anomalies.double()
    draws = inflation.centred_draws(problem.draws, key, anomalies.double())
    return with_covariance(draws * anomalies.detach().double().std(1, keepdim=True), products).to(anomalies.dtype)


def _stirred(
    problem: Problem, analysis: Analysis, wanted: Tensor, limits: tuple[Tensor, Tensor] | None, backend: Backend
) -> Analysis:
    """The analysis, rotated in the experiments that are `wanted`."""
    kept = signs(analysis.ensemble)
    kept = kept * (kept == problem.memory["signs"])
    rotated = _rotated(problem, analysis.anomalies, backend)
    members = analysis.mean[:, None] + rotated
    allowed = members * kept[:, None] >= 0
    if limits is not None:
        allowed &= (members >= limits[0][:, None]) & (members <= limits[1][:, None])
    analysis.anomalies = torch.where((wanted & allowed.all((1, 2)))[:, None, None], rotated, analysis.anomalies)
    analysis.memory["signs"] = kept
    return analysis


def finished(
    guard: Guard, problem: Problem, analysis: Analysis, beta: Setting, stirs: bool, backend: Backend
) -> Analysis:
    """Bounded, added to the climate, and stirred. Experiments that are trusted keep their members."""
    doubted = ~linear_gaussian.holds(analysis.memory)
    analysis = guard._finish(problem, analysis, problem.each(beta), doubted)
    return _stirred(problem, analysis, doubted, guard._limits(problem, analysis.mean), backend) if stirs else analysis
