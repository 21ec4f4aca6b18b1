"""Users' models and operators, as functions on `[..., state]` tensors.

A function is tried once, before any work, on a few states. That tells whether it wants NumPy arrays, whether autograd
sees through it, and whether it keeps the states of a batch apart.
"""

import copy
import inspect
import itertools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchdarn.errors import InputError

_EXTRAS = ("t", "time", "parameters")


def _argument_names(function: Callable[..., Any]) -> list[str]:
    try:
        return list(inspect.signature(function.forward if isinstance(function, nn.Module) else function).parameters)
    except (TypeError, ValueError):  # built-in functions have no signature
        return []


def _matched(module: nn.Module, like: Tensor) -> Callable[..., Any]:
    """The module at the dtype and on the device of the ensemble. The user's own object is never changed."""
    tensors = dict(itertools.chain(module.named_parameters(), module.named_buffers()))
    floating = {name: tensor for name, tensor in tensors.items() if tensor.is_floating_point()}
    if all(tensor.dtype == like.dtype and tensor.device == like.device for tensor in floating.values()):
        return module
    if not torch.is_grad_enabled():
        return copy.deepcopy(module).to(like)
    converted = {name: tensor.to(like) for name, tensor in floating.items()}
    return lambda *values, **named: torch.func.functional_call(module, converted, values, named)


class UserFunction:
    """`function(state)`, also given `t` (or `time`) and `parameters` if it has arguments of those names.

    The last `parameter_count` variables of a state are its parameters.
    """

    def __init__(self, function: Callable[..., Any], name: str, sample: Tensor, parameter_count: int = 0) -> None:
        if not callable(function):
            raise InputError(f"{name} must be callable, got {type(function).__name__}")
        names = _argument_names(function)
        self.name, self.parameter_count = name, parameter_count
        self.extras = [extra for extra in names if extra in _EXTRAS and len(names) > 1]
        # A right-hand side in SciPy's order, f(t, y), takes its state by name.
        self.state_name = next((n for n in names if n not in _EXTRAS), None) if names[:1] == self.extras[:1] else None
        if not parameter_count and "parameters" in self.extras:
            self.extras.remove("parameters")
        self.function = _matched(function, sample) if isinstance(function, nn.Module) else function
        self.native, self.takes_numpy = True, False
        self.size = self._try_out(torch.stack([sample[0, :3], sample[0, :3].roll(1, 0)]).detach())
        self.differentiable = self.native and self._autograd_sees(sample[0, :2].detach())

    def __call__(self, states: Tensor, time: float = 0.0) -> Tensor:
        if self.native:
            return self._call(states, time)
        given = states.detach().cpu().clone()
        with np.errstate(all="ignore"):  # overflow is reported as divergence
            result = self._call(given.numpy() if self.takes_numpy else given, time)
        return (result if isinstance(result, Tensor) else torch.from_numpy(np.array(result, np.float64))).to(states)

    def _call(self, states: Any, time: float) -> Any:
        parameters = None
        if self.parameter_count:
            states, parameters = states[..., : -self.parameter_count], states[..., -self.parameter_count :]
        named = {extra: parameters if extra == "parameters" else time for extra in self.extras}
        return (
            self.function(**{self.state_name: states}, **named) if self.state_name else self.function(states, **named)
        )

    def _first_result(self, sample: Tensor) -> Tensor:
        """Find out how the function wants to be called: as torch code, with NumPy arrays, or opaquely with tensors."""
        errors = []
        for way in ((True, False), (False, True), (False, False)):
            self.native, self.takes_numpy = way
            try:
                with warnings.catch_warnings(record=True) as caught:
                    warnings.simplefilter("always")
                    result = self(sample)
            except Exception as error:
                errors.append(error)
                continue
            through_numpy = any("__array_wrap__" in str(warning.message) for warning in caught)
            if not self.native and not sample.is_cpu:
                warnings.warn(
                    f"{self.name} does not run on {sample.device}"
                    + "".join(f" ({type(error).__name__}: {error})" for error in errors[:1])
                    + ", so each call copies the states to the CPU, and derivatives are taken by differences. Write it "
                    "in torch, and move the tensors that it uses with .to(x.device), or make it an nn.Module",
                    stacklevel=2,
                )
            if not self.native or (isinstance(result, Tensor) and not through_numpy):
                return result
        raise InputError(
            f"{self.name} failed on states of shape {list(sample.shape)}, as a tensor and as a NumPy array "
            f"({type(errors[0]).__name__}: {errors[0]}). It must take any leading axes: [..., state]"
        ) from errors[0]

    def _try_out(self, sample: Tensor) -> int:
        given = sample.clone()
        result = self._first_result(given)
        changed = not torch.equal(given, sample)
        result = self(sample.clone()) if changed else result
        if changed:
            original = self.function  # it writes to its argument, so it gets copies
            self.function = lambda *values, **named: original(
                *(value.clone() for value in values),
                **{key: value.clone() if isinstance(value, Tensor) else value for key, value in named.items()},
            )
        if result.ndim != 3 or result.shape[:2] != sample.shape[:2]:
            raise InputError(
                f"{self.name} must map [..., state] to [..., size], but gave shape {list(result.shape)} for "
                f"{list(sample.shape)}. Index the last axis, as in x[..., :1]"
            )
        if result.dtype != sample.dtype:
            raise InputError(f"{self.name} returned {result.dtype} for states of {sample.dtype}; keep the dtype")
        self._check_independence(sample, result.detach())
        return result.shape[-1]

    def _check_independence(self, sample: Tensor, result: Tensor) -> None:
        self.draws_noise = not torch.equal(self(sample).nan_to_num(), result.nan_to_num())
        if self.draws_noise:
            return
        alone, together = self(sample[:1, 1:2]).detach(), result[:1, 1:2]
        scale = result.nan_to_num(0, 0, 0).abs().max().item()
        if alone.shape != together.shape or not torch.allclose(alone, together, 1e-3, 1e-3 * scale, True):
            raise InputError(
                f"{self.name} mixes the members of an ensemble. It gets [..., state]: roll, sum and index along the "
                "last axis only (axis=-1), and put a network in eval() mode"
            )

    def _autograd_sees(self, sample: Tensor) -> bool:
        with torch.enable_grad():
            states = sample.clone().requires_grad_()
            try:
                torch.autograd.grad(self(states).sum(), states)
            except (RuntimeError, TypeError):
                return False
        return True
