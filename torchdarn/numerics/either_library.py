"""Code that names nothing of torch, and yet runs on tensors. It may have been written with NumPy in mind.

It is given tensors, so that it can be differentiated and run on any device. Where a tensor would then act otherwise
than an array, it is made to act like one, or the user is told.
"""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_ARITHMETIC = {"add", "sub", "rsub", "mul", "div", "rdiv", "truediv", "rtruediv", "pow", "rpow"}
_ARITHMETIC |= {"mod", "rmod", "remainder", "floordiv", "rfloordiv", "clip"}
_COPIES_IN_NUMPY = ("flatten", "positive", "pos")
_OTHER_MEANINGS = {
    "std": "divides by n - 1 where NumPy's divides by n",
    "var": "divides by n - 1 where NumPy's divides by n",
    "sort": "gives a sorted copy where NumPy's sorts in place",
}
ADVICE = "If it is NumPy code, begin it with x = np.asarray(x)"


def _writes_to_first_operand(name: str) -> bool:
    return name.startswith("__i") or name == "__setitem__" or (name.endswith("_") and not name.endswith("__"))


class AsInNumpy(TorchFunctionMode):
    """NumPy reads all of `x[:-1]` before it writes to `x[1:]`, and does not work out `0.1 * (x > 0)` in float32."""

    def __init__(self, precision: torch.dtype) -> None:
        super().__init__()
        self._precision = precision

    def __torch_function__(
        self, function: Callable[..., Any], types: Any, arguments: tuple = (), named: dict[str, Any] | None = None
    ) -> Any:
        if _writes_to_first_operand(function.__name__) and len(arguments) > 1 and isinstance(arguments[-1], Tensor):
            arguments = (*arguments[:-1], arguments[-1].clone())
        result = function(*arguments, **named or {})
        name = function.__name__.strip("_")
        if name in _COPIES_IN_NUMPY:
            return result.clone()
        if getattr(result, "dtype", None) is not torch.float32 or name not in _ARITHMETIC:
            return result
        if any(isinstance(argument, Tensor) and argument.is_floating_point() for argument in arguments):
            return result
        floats = [argument.to(self._precision) if isinstance(argument, Tensor) else argument for argument in arguments]
        return function(*floats, **named or {})


def warn_of_other_meanings(name: str, methods: set[str]) -> None:
    for method in sorted(methods & _OTHER_MEANINGS.keys()):
        warnings.warn(
            f"{name} is given tensors, whose {method}() {_OTHER_MEANINGS[method]}. {ADVICE}; "
            f"if not, write torch.{method}(x, ...)",
            stacklevel=1,
        )
