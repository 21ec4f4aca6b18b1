"""From the model that a user hands over to the `Model` of one run."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchdarn.models.base import Model
from torchdarn.models.built_in import BoundBuiltIn, BuiltIn
from torchdarn.models.custom import ODE, CustomModel
from torchdarn.numerics import inputs
from torchdarn.numerics.covariance import Covariance, as_covariance
from torchdarn.numerics.inputs import Array, StateFunction

ModelLike = BuiltIn | ODE | StateFunction


def bound_model(model: ModelLike, name: str, sample: Tensor, dt: float, parameters: Sequence[str] = ()) -> Model:
    """At the dtype and on the device of `sample` [batch, member, state]."""
    if isinstance(model, BuiltIn):
        return BoundBuiltIn(model, sample, list(parameters))
    return CustomModel(model, name, sample, dt, len(parameters))


def bound_noise(value: Array, ensemble: Tensor, parameter_count: int = 0) -> Covariance | None:
    size, noise = ensemble.shape[-1], inputs.as_tensor(value, "model_noise", like=ensemble)
    if parameter_count and noise.shape in ((), (size - parameter_count,)):  # the parameters get none
        noise = torch.nn.functional.pad(noise.expand(size - parameter_count), (0, parameter_count))
    covariance = as_covariance(noise, "model_noise", size, ensemble, definite=False)
    return covariance if noise.any() else None
