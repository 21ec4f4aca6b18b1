"""Observation operators: the paper's three pointwise ones, and users' own."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchdarn.numerics.functions import UserFunction

_POINTWISE: dict[str, tuple[Callable[[Tensor], Tensor], Callable[[Tensor], Tensor]]] = {
    "linear": (lambda x: x, torch.ones_like),
    "cubic": (lambda x: x * x * x / 5, lambda x: 0.6 * x * x),
    "exponential": (lambda x: (x * x / 10).exp(), lambda x: x / 5 * (x * x / 10).exp()),
}


class Operator(ABC):
    size: int
    differentiable = True
    has_jacobian = False
    pointwise = False  # each sensor reads one variable, and no two the same

    @abstractmethod
    def __call__(self, states: Tensor, time: float) -> Tensor: ...

    def jacobian(self, states: Tensor, time: float) -> Tensor:
        """[batch, sensor, state], for operators with `has_jacobian`."""
        raise NotImplementedError

    def take(self, rows: Tensor) -> "Operator":
        return self


class Pointwise(Operator):
    """x, x³/5 or exp(x²/10) of every `stride`-th variable."""

    has_jacobian = pointwise = True

    def __init__(self, kind: str, state_size: int, stride: int, device: torch.device) -> None:
        self.kind, self.stride = kind, stride
        self.indices = torch.arange(0, state_size, stride, device=device)
        self.size = len(self.indices)
        self.function, self.derivative = _POINTWISE[kind]

    def __call__(self, states: Tensor, time: float) -> Tensor:
        return self.function(states if self.stride == 1 else states[..., :: self.stride].contiguous())

    def slopes(self, states: Tensor) -> Tensor:
        return self.derivative(states[..., :: self.stride])

    def jacobian(self, states: Tensor, time: float) -> Tensor:
        jacobian = states.new_zeros(len(states), self.size, states.shape[-1])
        jacobian[..., :: self.stride].diagonal(dim1=-2, dim2=-1).copy_(self.slopes(states))
        return jacobian


class CustomOperator(Operator):
    """A user's function. If it has a method `jacobian(x)`, giving [..., sensor, state], that is its analytic one."""

    def __init__(self, function: Callable[..., Any], name: str, sample: Tensor, parameter_count: int = 0) -> None:
        self.function = UserFunction(function, name, sample, parameter_count)
        self.size, self.differentiable = self.function.size, self.function.differentiable
        self.own_jacobian = None if parameter_count else getattr(function, "jacobian", None)
        self.has_jacobian = callable(self.own_jacobian)

    def __call__(self, states: Tensor, time: float) -> Tensor:
        return self.function(states, time)

    def jacobian(self, states: Tensor, time: float) -> Tensor:
        assert self.own_jacobian is not None
        given = states.detach().cpu().numpy() if self.function.takes_numpy else states
        named = dict.fromkeys(self.function.extras, time)
        jacobian = torch.as_tensor(self.own_jacobian(given, **named), dtype=states.dtype, device=states.device)
        return jacobian.expand(len(states), self.size, states.shape[-1])
