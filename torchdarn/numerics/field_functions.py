"""A user's function of fields, as a function of the flat state."""

import inspect
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchdarn.numerics.fields import Fields
from torchdarn.numerics.networks import match_dtype_and_device
from torchdarn.numerics.per_member import PerMember


class OnFields:
    """A model gives fields back. What an operator gives after the leading axes is its sensors, in any shape."""

    not_compared = ("fields", "function", "__signature__")  # by a fingerprint: they follow from the run and `written`

    def __init__(self, function: Any, fields: Fields, is_model: bool, like: Tensor) -> None:
        self.written, self.fields, self.is_model = function, fields, is_model
        self.function = match_dtype_and_device(function, like)
        with suppress(TypeError, ValueError):  # built-in functions have no signature
            self.__signature__ = inspect.signature(function.forward if isinstance(function, nn.Module) else function)

    def __call__(self, *given: Any, **named: Any) -> Any:
        if given:
            states = given[0]
            found = self.function(self.fields.unflatten(states), **named)
        else:  # in SciPy's order, f(t, y), the state comes first by name
            name, states = next(iter(named.items()))
            found = self.function(**named | {name: self.fields.unflatten(states)})
        leading = tuple(states.shape[:-1])
        if self.is_model:
            return self.fields.flatten(found, leading)
        found = found if isinstance(found, torch.Tensor) else np.asarray(found)
        return found.reshape((*leading, -1)) if tuple(found.shape[: len(leading)]) == leading else found


def on_fields(function: Any, fields: Fields, is_model: bool, like: Tensor) -> Any:
    """Our own models and operators read the flat state, and stay as they are."""
    if isinstance(function, PerMember):
        return PerMember(OnFields(function.f, fields, is_model, like), function.executor)
    is_ours = type(function).__module__.startswith("torchdarn.")
    return function if is_ours or not callable(function) else OnFields(function, fields, is_model, like)


def as_written(function: Any) -> Any:
    """The user's own object, without our wrappings."""
    function = function.f if isinstance(function, PerMember) else function
    return function.written if isinstance(function, OnFields) else function
