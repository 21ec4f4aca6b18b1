"""No assimilation."""

from torchdarn.updates.base import Filter
from torchdarn.updates.problem import Analysis, Problem


class NoFilter(Filter):
    """Leaves the forecast as it is: the baseline that any filter has to beat."""

    def _update(self, problem: Problem) -> Analysis:
        return Analysis(problem.mean, problem.anomalies, {"iterations": problem.each(0.0)})
