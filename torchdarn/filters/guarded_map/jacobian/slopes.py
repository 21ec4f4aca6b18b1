"""A Jacobian as the slopes in the places of its pattern, from one evaluation for each colour."""

import torch
from torch import Tensor

from torchdarn.numerics.host_sync import HostSync
from torchdarn.observations.observed import Observed
from torchdarn.observations.pattern import Pattern
from torchdarn.solvers.jacobians import central_changes, difference_steps, whitened_jacobian

_SMALL = 1024  # entries of a full Jacobian, under which `torch.func` costs more than the work


class WrongPattern(Exception):
    """A sensor depends on a variable that its pattern lacks."""


class NotLinear(Exception):
    """The operator has left the pattern's constant slopes."""


def _by_adjoint(observed: Observed, states: Tensor, pattern: Pattern) -> tuple[Tensor, Tensor | None]:
    """With what the check leaves unexplained, where it is positive."""
    keeps_graph, rows = torch.is_grad_enabled(), pattern.sensor_rows.to(states.dtype)
    with torch.enable_grad():
        copies = states[:, None].repeat(1, rows.shape[1], 1).requires_grad_()
        total = (observed.mask_missing(observed.predict(copies)) * rows).sum()
        (pulled,) = torch.autograd.grad(total, copies, create_graph=keeps_graph)
    slopes = pulled.flatten(1).gather(1, pattern.coloured_places.expand(len(states), -1))
    slopes = slopes.view(len(states), *pattern.places.shape[1:]).where(pattern.real, 0)
    if not pattern.checked:
        return slopes, None
    terms, places = (slopes.detach() * rows[:, -1, :, None]).flatten(1), pattern.places.expand_as(slopes).flatten(1)
    expected, size = (torch.zeros_like(states).scatter_add(1, places, own) for own in (terms, terms.abs()))
    return slopes, (pulled[:, -1] - expected).abs() - torch.finfo(states.dtype).eps ** 0.5 * size


def _by_differences(
    observed: Observed, states: Tensor, pattern: Pattern, scales: Tensor
) -> tuple[Tensor, Tensor | None]:
    steps, rows = difference_steps(states, scales, observed.operator), pattern.variable_rows.to(states.dtype)
    offsets = rows * steps[:, None]
    ahead, behind = observed.predict(states[:, None] + torch.cat([offsets, -offsets], dim=1)).chunk(2, dim=1)
    changes = central_changes(observed, states, ahead, behind).mT
    changes = changes.gather(2, pattern.colours_read.expand(len(states), -1, -1)).where(pattern.real, 0)
    slopes = changes / (2 * pattern.read(steps))
    if not pattern.checked or observed.operator.least_steps is not None:  # a rough one's changes do not add up
        return slopes, None
    terms, eps = changes.detach() * pattern.read(rows[:, -1]), torch.finfo(states.dtype).eps
    curvature = (ahead[:, -1] + behind[:, -1] - ahead[:, 0] - behind[:, 0]).abs()
    allowed = 4 * curvature + eps**0.25 * terms.abs().sum(-1) + 1000 * eps * ahead[:, -1].abs()
    # What is too small to matter beside the noise does not count.
    return slopes, observed.whiten((ahead[:, -1] - behind[:, -1] - terms.sum(-1)).abs() - allowed) - eps ** (2 / 3)


def whitened_slopes(
    observed: Observed, states: Tensor, method: str, pattern: Pattern, variances: Tensor, sync: HostSync
) -> Tensor:
    """Those of R^-½ J at `states`, as [batch, sensor, place]. A correlated R needs the full pattern."""
    operator, unexplained = observed.operator, None
    if pattern.constant is not None:
        return observed.whiten(pattern.constant.mT.expand(len(states), -1, -1)).mT
    if method == "analytic" and not pattern.is_full:
        return observed.whiten(operator.slopes(states))[..., None]
    scales = variances.sqrt() if method == "differences" else states
    if pattern.is_full and (method == "analytic" or pattern.places.numel() > _SMALL):
        return whitened_jacobian(observed, states, method, scales)
    if method == "jacrev":
        slopes, unexplained = _by_adjoint(observed, states, pattern)
    else:
        slopes, unexplained = _by_differences(observed, states, pattern, scales)
    if unexplained is not None and sync.any(unexplained > 0):
        raise WrongPattern
    return observed.whiten(slopes.mT).mT
