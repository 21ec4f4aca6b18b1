"""A user's `nn.Module`: running it at the ensemble's dtype, and the layers that must not be in training mode."""

import itertools
import warnings
from collections.abc import Mapping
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


def layers_of(networks: Mapping[str, nn.Module]) -> list[nn.Module]:
    return list(dict.fromkeys(layer for network in networks.values() for layer in network.modules()))


def keeps_statistics(layer: nn.Module) -> bool:
    """As a batch normalisation does. In training mode each call would change them."""
    return vars(layer).get("track_running_stats") is True


def refuse_training(name: str, layers: list[nn.Module]) -> None:
    for layer in layers:
        if layer.training:
            raise InputError(
                f"{name} has a {type(layer).__name__} in training mode, which mixes the members and the experiments, "
                "and would have its statistics changed by the run. Call eval() on the network first"
            )


def warn_of_dropout(name: str, layers: list[nn.Module]) -> None:
    if any(layer.training and "Dropout" in type(layer).__name__ and vars(layer).get("p") for layer in layers):
        warnings.warn(
            f"{name} has dropout in training mode, so each call draws noise. Unless that is meant, call eval() on the "
            "network first",
            stacklevel=1,
        )
