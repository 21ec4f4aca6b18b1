"""No assimilation."""

from torchdarn.analysis.problem import Analysis, Problem
from torchdarn.filters.base import Filter


class NoFilter(Filter):
    """Leaves the forecast as it is: the baseline that any filter has to beat."""

    _name = "none"
    _title = "no assimilation"
    _not_in_configs = (
        "inflation",
        "additive_inflation",
        "relaxation",
        "rotate",
        "guard",
        "bounds",
        "exact_noise",
        "transform",
    )
    _can_smooth, _takes_any_likelihood = False, True

    def update(self, problem: Problem) -> Analysis:
        return Analysis(problem.mean, problem.anomalies, {"iterations": problem.each(0.0)})
