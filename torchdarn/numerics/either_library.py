"""Code that names nothing of torch, and yet runs on tensors. It may have been written with NumPy in mind.

It is given tensors, so that it can be differentiated and run on any device. Two things then differ from NumPy.
"""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_ARITHMETIC = {"add", "sub", "rsub", "mul", "div", "rdiv", "truediv", "rtruediv", "pow", "rpow"}
_DIVIDE_OTHERWISE = ("std", "var")


class MasksInFullPrecision(TorchFunctionMode):
    """Torch works out `0.1 * (x > 0)` in float32, where NumPy keeps all digits."""

    def __torch_function__(
        self, function: Callable[..., Any], types: Any, arguments: tuple = (), named: dict[str, Any] | None = None
    ) -> Any:
        result = function(*arguments, **named or {})
        if getattr(result, "dtype", None) is not torch.float32 or function.__name__.strip("_") not in _ARITHMETIC:
            return result
        if any(isinstance(argument, Tensor) and argument.is_floating_point() for argument in arguments):
            return result
        in_doubles = [argument.double() if isinstance(argument, Tensor) else argument for argument in arguments]
        return function(*in_doubles, **named or {})


def warn_of_other_meanings(name: str, methods: set[str]) -> None:
    for method in methods.intersection(_DIVIDE_OTHERWISE):
        warnings.warn(
            f"{name} is given tensors, whose {method}() divides by n - 1 where NumPy's divides by n. To say which you "
            f"mean, write np.{method}(x, ...) or torch.{method}(x, ...)",
            stacklevel=1,
        )
