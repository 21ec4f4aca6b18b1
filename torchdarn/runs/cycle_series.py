"""The numbers that every analysis records, one for each experiment."""

import torch
from torch import Tensor

from torchdarn.numerics import statistics
from torchdarn.numerics.backend import Backend
from torchdarn.observations.likelihood import Deviance
from torchdarn.updates.belief import innovation_series
from torchdarn.updates.problem import Analysis, Problem

_OF_INNOVATIONS = ("chi_square", "log_determinant", "innovation_ratio", "log_likelihood")


def _of_innovations(problem: Problem, backend: Backend) -> dict[str, Tensor]:
    observed, function = problem.observed, statistics.innovation_statistics
    if problem.ensemble.shape[1] <= 64:
        function = backend.choose("statistics.innovation_statistics", function, problem.mean)
    series = innovation_series(observed, *function(problem.misfits))
    if isinstance(observed.operator, Deviance):
        evidence = observed.operator.log_evidence(problem.ensemble, observed.time)
        series["log_likelihood"] = observed.masked(evidence).sum(-1)
    return series


def series_of(problem: Problem, analysis: Analysis, backend: Backend, diagnostics: bool) -> dict[str, Tensor]:
    """A filter whose forecast is not that of equally likely members gives the innovations' statistics itself."""
    observed = problem.observed
    before, after = observed.residual_norm(torch.stack([problem.mean, analysis.mean], dim=1)).unbind(1)
    series = {
        "residual_background": before,
        "residual_analysis": after,
        "observations": observed.count,
        **analysis.series,
    }
    if not diagnostics:
        return {name: values for name, values in series.items() if name not in _OF_INNOVATIONS}
    return series if "chi_square" in series else series | _of_innovations(problem, backend)
