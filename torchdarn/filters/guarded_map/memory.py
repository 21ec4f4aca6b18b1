"""What the filter carries from cycle to cycle. Each part is defined beside the step that changes it.

A step reads its part with `Part.read(problem.memory)`, and hands back `part.entries()`. Checkpoints store those
entries, so a new or a changed one needs a new checkpoint format.
"""

from typing import TYPE_CHECKING

from torch import Tensor

from torchdarn.analysis.adaptive.half_width import LearnedHalfWidth
from torchdarn.analysis.adaptive.inflation_gain import InflationGain
from torchdarn.analysis.adaptive.linear_gaussian import LinearGaussianMode
from torchdarn.analysis.adaptive.noise_scale import NoiseScale
from torchdarn.analysis.adaptive.tuning import LearningRate
from torchdarn.analysis.climate import RunningClimate
from torchdarn.analysis.memory import Memory, MemoryPart
from torchdarn.analysis.window import WindowStart
from torchdarn.filters.guarded_map.cusum_inflation import InnovationCusum
from torchdarn.filters.guarded_map.mechanisms import Mechanisms
from torchdarn.filters.guarded_map.rotation import Signs

if TYPE_CHECKING:
    from torchdarn.filters.guarded_map.setup import Setup

# The fast path keeps these in arrays of its own, in this order.
LEARNED = LinearGaussianMode, LearningRate, InflationGain, InnovationCusum, NoiseScale, LearnedHalfWidth
FINISHED = RunningClimate, Signs
PARTS: tuple[type[MemoryPart], ...] = (*LEARNED, *FINISHED, WindowStart)


def start_memory(setup: "Setup", ensemble: Tensor, step: int) -> Memory:
    """All but the `RunningClimate`, which every filter with a guard is given."""
    memory = setup.tuning.start_memory(ensemble, step, setup.mechanisms.linear_gaussian_mode)
    return memory | InnovationCusum.start(ensemble).entries() | Signs.of(ensemble).entries()


def frozen_parts(mechanisms: Mechanisms) -> list[type[MemoryPart]]:
    """Those that keep their first values, since their mechanism is switched off."""
    switches: dict[type[MemoryPart], bool] = {
        InflationGain: mechanisms.gain_learning,
        LearnedHalfWidth: mechanisms.half_width_learning,
        NoiseScale: mechanisms.noise_scale,
    }
    return [part for part, on in switches.items() if not on]
