"""A user's `nn.Module`: running it at the ensemble's dtype, and the layers that must not be in training mode."""

import itertools
import warnings
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

from torchdarn.errors import InputError


class Converted:
    """A network at another dtype or on another device.

    Its weights are converted at each call, so they are never out of date, and the user's own stay as they are.
    """

    def __init__(self, network: nn.Module, like: Tensor) -> None:
        self.network = network
        self.dtype = like.dtype
        self.device = like.device

    def floating_tensors(self) -> dict[str, Tensor]:
        return {name: tensor for name, tensor in _tensors_of(self.network).items() if tensor.is_floating_point()}

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        converted = {
            name: tensor.to(self.device, self.dtype if tensor.is_floating_point() else tensor.dtype)
            for name, tensor in _tensors_of(self.network).items()
        }
        return torch.func.functional_call(self.network, converted, arguments, named)


def _tensors_of(network: nn.Module) -> dict[str, Tensor]:
    return dict(itertools.chain(network.named_parameters(), network.named_buffers()))


def match_dtype_and_device(function: Any, like: Tensor) -> Any:
    """A network at the dtype and on the device of the ensemble. Any other function stays as it is."""
    if not isinstance(function, nn.Module):
        return function
    converted = Converted(function, like)
    tensors = converted.floating_tensors().values()
    return (
        function
        if all(tensor.dtype == like.dtype and tensor.device == like.device for tensor in tensors)
        else converted
    )


class TrainingWatch:
    """Over the layers of a user's networks that behave otherwise in training mode."""

    def __init__(self, name: str, networks: Iterable[nn.Module]) -> None:
        self._name = name
        layers = dict.fromkeys(layer for network in networks for layer in network.modules())
        self._with_statistics = [layer for layer in layers if vars(layer).get("track_running_stats") is True]
        self._dropouts = [layer for layer in layers if "Dropout" in type(layer).__name__ and vars(layer).get("p")]

    def check(self) -> None:
        for layer in self._with_statistics:
            if layer.training:
                raise InputError(
                    f"{self._name} has a {type(layer).__name__} in training mode, which mixes the members and the "
                    "experiments, and would have its statistics changed by the run. Call eval() on the network first"
                )
        if any(layer.training for layer in self._dropouts):
            self._dropouts = []  # it is said once
            warnings.warn(
                f"{self._name} has dropout in training mode, so each call draws noise. Unless that is meant, call "
                "eval() on the network first",
                stacklevel=1,
            )
