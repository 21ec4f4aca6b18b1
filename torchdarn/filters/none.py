"""No assimilation."""

from torchdarn.analysis.problem import Analysis, Problem
from torchdarn.filters.contract import ENSEMBLE_SETTINGS, Filter, Traits


class NoFilter(Filter):
    """Leaves the forecast as it is: the baseline that any filter has to beat."""

    _traits = Traits(
        name="none",
        title="no assimilation",
        smooths=False,
        takes_any_likelihood=True,
        not_in_configs=(*ENSEMBLE_SETTINGS, "bounds", "transform"),
    )

    def update(self, problem: Problem) -> Analysis:
        return Analysis(problem.mean, problem.anomalies, {"iterations": problem.each(0.0)})
