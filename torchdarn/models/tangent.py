"""The derivative of a model's step, from autograd's adjoint."""

import torch
from torch import Tensor

from torchdarn.errors import InputError
from torchdarn.models.base import Model
from torchdarn.models.forecast import Forecaster
from torchdarn.process import openmp

STEP_TENSORS = 30  # about how many arrays like its states a Runge-Kutta step keeps for its adjoint


def differentiable_model(forecaster: Forecaster | None, needed_by: str) -> Model:
    if forecaster is None:
        raise InputError(f"{needed_by} runs the model itself, so it needs one: pass model=")
    model, function = forecaster.model, forecaster.model.function
    if function is not None and not function.differentiable:
        raise InputError(
            f"{needed_by} needs the derivative of the model, and {function.name} cannot be differentiated; write it "
            "in torch, or use var3d or an ensemble filter"
        )
    if function is not None and model.draws_noise:
        raise InputError(
            f"{needed_by} needs the derivative of the model, and {function.name} draws noise of its own; give that "
            "as model_noise"
        )
    return model


def step_with_tangent(model: Model, states: Tensor, step: int, rows: Tensor) -> tuple[Tensor, Tensor]:
    """`states` [batch, state] a step later, and the Jacobian of that step in float64.

    Each variable gets a copy of the state, as a member, so that one pass of the adjoint gives every row.
    """
    openmp.at_work()
    keeps_graph = torch.is_grad_enabled()
    with torch.enable_grad():
        copies = states[:, None].repeat(1, states.shape[-1], 1).requires_grad_()
        moved = model.step(copies, step * model.dt, rows)
        (jacobian,) = torch.autograd.grad(moved.diagonal(dim1=1, dim2=2).sum(), copies, create_graph=keeps_graph)
    return (moved if keeps_graph else moved.detach())[:, 0], jacobian.double()
