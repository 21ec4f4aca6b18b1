"""All that `guarded_map` learns from one update."""

from dataclasses import dataclass

from torch import Tensor

from torchdarn.analysis.adaptive.evidence import Evidence
from torchdarn.analysis.adaptive.tuning import Tuning
from torchdarn.analysis.problem import Memory, Problem
from torchdarn.filters.guarded_map import prior_inflation
from torchdarn.filters.guarded_map.domains.partition import Fields, Partition


@dataclass(frozen=True)
class Learner:
    tuning: Tuning
    partition: Partition
    inflates: bool
    strains: bool


def learned(
    learner: Learner, forecast: Problem, variances: Tensor, climate: Tensor, found: Fields
) -> tuple[Tensor, Memory, dict[str, Tensor]]:
    """The inflated anomalies, the memory and the series. `variances` are those of the forecast after its widening."""
    tuning, partition, anomalies = learner.tuning, learner.partition, found["anomalies"]
    evidence, alarms = Evidence(*(found[name] for name in Evidence._fields)), found["guard_weight"] > 0
    memory = tuning.weighed(forecast, evidence, alarms.any(1), found["scanned"].any(1))
    series = {name: found[name].mean(1) for name in ("iterations", "guard_weight")}
    series |= {name: memory[name].mean(1) for name in ("widening", "half_width") if name in memory}
    if learner.inflates:
        anomalies, series["inflation"] = tuning.inflated(memory, evidence, anomalies, found["prior_variance"])
    lost = partition.means((variances.detach() / climate.detach()).nan_to_num().clamp(max=1))
    memory |= tuning.learned(memory, evidence, partition.spread_out(alarms), lost)
    return anomalies, memory | (prior_inflation.strained(memory, evidence.surprise) if learner.strains else {}), series
