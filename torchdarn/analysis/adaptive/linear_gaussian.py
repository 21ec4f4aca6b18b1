"""Whether an experiment's ensemble can be taken at its word.

With a linear model and operator, more members than variables and exact model noise, a square-root filter is the Kalman
filter, and any inflation, taper or bound makes it worse. So such an experiment is trusted, and gets none of them, until
there is evidence against it: a nonlinearity, an alarm of the guard, or innovations that stay too large.

`memory["doubt"]` sums the innovations' log-likelihood ratios, as a CUSUM test, and is infinite once trust is lost.
"""

import math

import torch
from torch import Tensor

from torchdarn.analysis.adaptive.evidence import Evidence
from torchdarn.analysis.problem import Context, Memory
from torchdarn.numerics import constants


def _first_allowance(members: int, size: int) -> float:
    """The χ² that the first ensemble may cause by being only a sample: Hotelling's T², as large as once in 10,000."""
    from scipy.special import fdtri

    spare = max(members - size, 6)  # with fewer the quantile is so large that nothing would count as evidence
    return size * (size + spare - 1) / spare * float(fdtri(size, spare, 1 - 1e-4))


def first_memory(context: Context) -> Memory:
    like, forecaster = context.first_ensemble, context.forecaster
    batch, members, size = like.shape
    exact = members > size and not (forecaster is not None and forecaster.has_sampling_error)
    return {
        "doubt": like.new_full((batch,), 0 if exact else math.inf),
        "allowance": like.new_full((batch,), _first_allowance(members, size) if exact else 0),
    }


def holds(memory: Memory) -> Tensor:
    return memory["doubt"].isfinite()


def withdrawn(memory: Memory, lost: Tensor) -> Memory:
    return {"doubt": torch.where(lost, math.inf, memory["doubt"]), "allowance": memory["allowance"] * ~lost}


def weighed(memory: Memory, evidence: Evidence, lost: Tensor | bool = False) -> Memory:
    """After one more cycle. `lost` marks the experiments with other evidence against them."""
    weight = (1 - 1 / constants.ALTERNATIVE) / 2
    ratios = weight * evidence.chi_square - evidence.expected * (math.log(constants.ALTERNATIVE) / 2)
    doubt = (memory["doubt"] + ratios.sum(1)).clamp(min=0)
    convicted = ~(doubt < constants.CONVICTION + weight * memory["allowance"])
    return withdrawn({"doubt": doubt, "allowance": memory["allowance"] * constants.FADING}, convicted | lost)
