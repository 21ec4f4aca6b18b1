"""Adaptive inflation of the analysis, and all that is learned from its innovations."""

from torch import Tensor

from torchdarn import kernels
from torchdarn.analysis.adaptive.half_width import LearnedHalfWidth
from torchdarn.analysis.adaptive.inflation_gain import InflationGain
from torchdarn.analysis.adaptive.linear_gaussian import LinearGaussianMode
from torchdarn.analysis.adaptive.tuning import weigh_innovations
from torchdarn.analysis.memory import Memory
from torchdarn.analysis.problem import Problem
from torchdarn.filters.guarded_map.cusum_inflation import InnovationCusum
from torchdarn.filters.guarded_map.map_update import Update
from torchdarn.filters.guarded_map.setup import Setup
from torchdarn.numerics.kernel_registry import with_kernel


@with_kernel(lambda: kernels.guarded_map.learning.learn)
def learn(
    setup: Setup, forecast: Problem, variances: Tensor, found: Update
) -> tuple[Tensor, Memory, dict[str, Tensor]]:
    """The inflated anomalies, the memory and the series. `variances` [batch, state] are the inflated prior's."""
    partition, anomalies, evidence, rejected = setup.partition, found.anomalies, found.evidence, found.guard_weight > 0
    memory = weigh_innovations(forecast, evidence, rejected.any(1), found.curved.any(1))
    spared, cusum = LinearGaussianMode.read(memory).holds, InnovationCusum.read(memory)
    half_widths = LearnedHalfWidth.read(memory).value

    series = {"iterations": found.iterations, "guard_weight": found.guard_weight, "widening": cusum.shares}
    series |= {} if half_widths is None else {"half_width": half_widths}
    series = {name: values.mean(1) for name, values in series.items()}
    if setup.mechanisms.adaptive_inflation:
        gain = InflationGain.read(memory)
        anomalies, series["inflation"] = gain.inflate(evidence, anomalies, found.prior_variance, spared)

    memory |= setup.tuning.learn(memory, evidence, partition.spread_out(rejected))
    if setup.mechanisms.cusum_test:
        has_room = (evidence.signal > 0) | (variances < setup.guard.variances(forecast))
        memory |= cusum.add(evidence.surprise, spared, has_room).entries()
    return anomalies, memory, series
