"""What surrounds each call from Python."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from torchdarn.process import compile_ahead, openmp
from torchdarn.process.torch_settings import restoring_validation

P = ParamSpec("P")
R = TypeVar("R")


def short_call(function: Callable[P, R]) -> Callable[P, R]:
    """No thread of ours and no process outlives it. Torch's own threads stay, as after any use of torch."""

    @functools.wraps(function)
    def call(*arguments: P.args, **named: P.kwargs) -> R:
        with openmp.safe_after_a_fork(), openmp.sharing_cores, compile_ahead.ending_helpers:
            return function(*arguments, **named)

    return call


def long_call(function: Callable[P, R]) -> Callable[P, R]:
    """Torch's threads end too, so that the process can fork. Starting them again would double a short call's time."""

    @functools.wraps(function)
    def call(*arguments: P.args, **named: P.kwargs) -> R:
        try:
            with openmp.safe_after_a_fork(), openmp.sharing_cores, compile_ahead.ending_helpers, restoring_validation:
                return function(*arguments, **named)
        finally:
            openmp.release_team()

    return call
