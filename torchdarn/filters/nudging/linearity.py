"""The check that the linear nudging methods make of their operator."""

import torch

from torchdarn.analysis.problem import Context
from torchdarn.errors import InputError
from torchdarn.numerics.draws import Draws, Purpose, label


@torch.no_grad()
def require_linear(context: Context, method: str) -> None:
    """H(a) + H(-b) + H(b - a) is 3 H(0) for a linear operator, with or without an offset."""
    ensemble = context.first_ensemble
    draws = Draws.seeded([0], [0], ensemble.device).normal(
        label(Purpose.PROBE), (4, *ensemble.shape[2:]), ensemble.dtype
    )
    one, other = ensemble[0, :1], draws[0] * (1 + ensemble[0].abs().max())
    terms = torch.stack([context.operator(x.expand_as(other), 0.0) for x in (one, -other, other - one, 0 * one)])
    error = terms[:3].sum(0) - 3 * terms[3]
    if not error.abs().max() <= 1000 * torch.finfo(ensemble.dtype).eps * terms.abs().max() < torch.inf:
        raise InputError(
            f"{method} needs a linear observation operator; for this one, use filter=ietkf_rn or guarded_map"
        )
