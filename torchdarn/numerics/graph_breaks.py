"""Functions and caches that `torch.compile` must not trace."""

from collections.abc import Callable, Hashable
from functools import cache, wraps
from typing import ParamSpec, TypeVar

import torch

P = ParamSpec("P")
R = TypeVar("R")


def outside_graphs(function: Callable[P, R]) -> Callable[P, R]:
    """Torch's own decorators import its compiler, at the latest when they are called, and that takes seconds."""
    disabled = torch._disable_dynamo(function)

    @wraps(function)
    def call(*arguments: P.args, **named: P.kwargs) -> R:
        return (disabled if torch.compiler.is_compiling() else function)(*arguments, **named)

    return call


def cached_unless_compiling(function: Callable[..., R]) -> Callable[..., R]:
    """For a constant. A graph keeps its own, and the compiler warns the user of every cache that it meets."""
    cached = cache(function)

    @wraps(function)
    def call(*arguments: Hashable) -> R:
        return (function if torch.compiler.is_compiling() else cached)(*arguments)

    return call
