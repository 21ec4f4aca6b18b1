"""The choice between a CPU kernel and the torch code that defines it, and a record of what ran."""

import importlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchdarn.errors import InputError

_RENAMED = {"calm": "fast_path", "scan": "moment_matching", "widening": "prior_inflation", "window": "nonlinearity"}


@cache
def _kernel(name: str) -> Callable[..., Any]:
    module, function = name.split(".")
    module = _RENAMED.get(module, module)
    (path,) = Path(__file__).parents[1].glob(f"kernels/*/{module}.py")
    return getattr(importlib.import_module(f"torchdarn.kernels.{path.parent.name}.{module}"), function)


@dataclass
class Backend:
    name: str = "auto"
    compile: bool = False
    batch: int = 1  # compiled code is padded to this size, so that its shapes never change
    kernels_used: set[str] = field(default_factory=set)

    def __post_init__(self) -> None:
        if self.name not in ("auto", "torch"):
            raise InputError(f"backend must be 'auto' or 'torch', got {self.name!r}")

    def syncs_freely(self, like: Tensor) -> bool:
        """Whether the host may read values at any time. With `backend=torch` a CPU takes the path of a GPU."""
        return self.name == "auto" and like.is_cpu

    def allows_kernels(self, like: Tensor) -> bool:
        return self.name == "auto" and like.is_cpu and not torch.is_grad_enabled()

    def kernel(self, name: str) -> Callable[..., Any]:
        """The function `torchdarn.kernels.<name>`, imported at its first use."""
        self.kernels_used.add(name)
        return _kernel(name)

    def choose(self, name: str, definition: Callable[..., Any], like: Tensor) -> Callable[..., Any]:
        if self.name != "auto" or not like.is_cpu or torch.is_grad_enabled():  # written out: a cycle asks many times
            return definition
        self.kernels_used.add(name)
        return _kernel(name)

    @contextmanager
    def compile_timer(self) -> Iterator[list[float]]:
        """Collects the seconds spent on compiling kernels or on loading them from the disk."""
        seconds: list[float] = []
        with _kernel("compiling.timer")(seconds.append) if self.name == "auto" else nullcontext():
            yield seconds

    @property
    def description(self) -> str:
        parts = ["numba"] * bool(self.kernels_used) + ["torch.compile"] * self.compile
        return "+".join(parts) or "torch"
