"""Derivatives of the observation operator."""

import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from torchdarn.errors import InputError
from torchdarn.observations.observed import Observed
from torchdarn.observations.operators import Operator

EXACT_METHODS = ("analytic", "jacrev", "differences")
Product = Callable[[Tensor], Tensor]


def is_tall(sensors: int, size: int) -> bool:
    """Whether a matrix over pairs of sensors would be large, and much larger than one over pairs of variables."""
    return sensors > max(2 * size, 256)


def resolve(method: str | None, operator: Operator, derivative_free: str = "differences") -> str:
    """Check that the operator allows the method. None picks the first of `EXACT_METHODS` that it allows."""
    if method is None:
        has_gradient = operator.differentiable and operator.least_steps is None
        return "analytic" if operator.has_jacobian else "jacrev" if has_gradient else "differences"
    if method == "jacrev" and not operator.differentiable:
        raise InputError(
            f"jacobian=jacrev needs an operator that torch can differentiate; set jacobian={derivative_free}, "
            "which needs no derivatives"
        )
    if method == "jacrev" and operator.least_steps is not None:
        message = "operator has steps or rounding that jacobian=jacrev may not see; jacobian=differences does"
        warnings.warn(message, stacklevel=1)
    if method == "analytic" and not operator.has_jacobian:
        raise InputError(
            "jacobian=analytic needs a built-in operator, or one with a method jacobian(x); set jacobian=jacrev, "
            f"or jacobian={derivative_free}, which needs no derivatives"
        )
    return method


def difference_steps(states: Tensor, scales: Tensor, operator: Operator) -> Tensor:
    """Small beside the `scales`, however far the `states` are from the origin; but up to those for a rough operator."""
    limits = torch.finfo(states.dtype)
    steps = limits.eps ** (1 / 3) * torch.maximum(states.abs(), scales)
    steps = steps.minimum(torch.maximum(scales / 10, limits.eps ** (2 / 3) * states.abs()))
    if operator.least_steps is not None:
        steps = steps.maximum(operator.least_steps.minimum(2 * scales))
    return steps.clamp(min=limits.tiny**0.5)


def central_changes(observed: Observed, states: Tensor, ahead: Tensor, behind: Tensor) -> Tensor:
    """H(x + h) - H(x - h), [batch, step, sensor]. A long step may leave H's domain; the other side then stands in."""
    changes = ahead - behind
    if observed.operator.least_steps is None:
        return changes
    centre = observed.predict(states[:, None])
    return changes.where(changes.isfinite(), 2 * torch.where(ahead.isfinite(), ahead - centre, centre - behind))


def whitened_jacobian(observed: Observed, states: Tensor, method: str, scales: Tensor) -> Tensor:
    """R^-½ J at `states`, as [batch, sensor, state]. `scales` are the state's standard deviations."""
    if method == "analytic":
        columns = observed.operator.jacobian(states, observed.time).mT
    elif method == "jacrev" and is_tall(observed.values.shape[-1], states.shape[-1]):
        directions = torch.diag_embed(torch.ones_like(states))  # a product for each variable, not for each sensor
        columns = products(observed, states[:, None].expand_as(directions).clone())[0](directions)
    elif method == "jacrev":
        # Experiments are independent, so the Jacobian of their sum holds that of each.
        columns = torch.func.jacrev(lambda x: observed.predict(x).sum(0))(states).permute(1, 2, 0)
    else:
        steps = difference_steps(states, scales, observed.operator)
        offsets = torch.diag_embed(steps)
        ahead, behind = observed.predict(states[:, None] + offsets), observed.predict(states[:, None] - offsets)
        columns = central_changes(observed, states, ahead, behind) / (2 * steps[..., None])
    return observed.whiten(columns).mT


def products(observed: Observed, states: Tensor) -> tuple[Product, Product]:
    """v ↦ J v and u ↦ Jᵀ u without the matrix. J v is the vjp of the vjp, so no forward-mode rule is needed."""
    predicted, pull = torch.func.vjp(observed.predict, states)[:2]
    push = torch.func.vjp(lambda u: pull(u)[0], torch.zeros_like(predicted))[1]
    return (lambda v: push(v)[0]), (lambda u: pull(u)[0])
