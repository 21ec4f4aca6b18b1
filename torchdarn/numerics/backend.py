"""The choice between a CPU kernel and the torch code that defines it, and a record of what ran."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import cache
from typing import Any, ParamSpec, TypeVar

import torch

from torchdarn import kernels
from torchdarn.errors import InputError
from torchdarn.numerics import kernel_registry

P = ParamSpec("P")
R = TypeVar("R")


@cache
def _compiled(function: Callable[P, R]) -> Callable[P, R]:
    return torch.compile(function)


class Backend:
    """That of one run. Compiled torch code is padded to `batch`, so that its shapes never change."""

    def __init__(
        self, name: str = "auto", device: torch.device | str = "cpu", compile: bool = False, batch: int = 1
    ) -> None:
        if name not in ("auto", "torch"):
            raise InputError(f"backend must be 'auto' or 'torch', got {name!r}")
        self.name, self.device, self.compile, self.batch = name, torch.device(device), compile, batch
        # Whether the host may read values at any time. With `backend=torch` a CPU takes the path of a GPU.
        self.syncs_freely = name == "auto" and self.device.type == "cpu"
        self.kernels_used: set[str] = set()
        self._compiled_torch = False
        self._not_compilable: set[object] = set()
        self._has_kernels = self.syncs_freely and kernel_registry.kernels_work()

    @property
    def allows_kernels(self) -> bool:
        return self._has_kernels and not torch.is_grad_enabled()

    @property
    def compiles_torch(self) -> bool:
        """Whether torch code goes through `torch.compile`. Where there are kernels, what they leave runs as it is."""
        return self.compile and not self.syncs_freely

    def run_compiled(self, function: Callable[..., R], compiled: Callable[..., R], *arguments: Any, **named: Any) -> R:
        """Call what `torch.compile` has made of the function. If that cannot be compiled, the function runs itself."""
        if function not in self._not_compilable:
            try:
                result = compiled(*arguments, **named)
            except torch._dynamo.exc.TorchDynamoException as error:
                self._not_compilable.add(function)
                reason = str(error).strip().partition("\n")[0]
                warnings.warn(f"torch.compile has failed, so a part of the run is not compiled: {reason}", stacklevel=1)
            else:
                self._compiled_torch = True
                return result
        return function(*arguments, **named)

    def run(self, function: Callable[P, R], *arguments: P.args, **named: P.kwargs) -> R:
        """Call the kernel that is registered on `function`, where that is allowed, and else the function."""
        if self._has_kernels and not torch.is_grad_enabled():
            kernel = kernel_registry.loaded.get(function) or kernel_registry.load(function)
            if kernel is not None:
                try:
                    found = kernel.function(*arguments, **named)
                except kernel_registry.KernelError as error:
                    kernel_registry.give_up(error.__cause__ or error)
                else:
                    self.kernels_used.add(kernel.stored_name)
                    if found is not None:
                        return found  # type: ignore[return-value]
        elif self.compiles_torch and not torch.compiler.is_compiling():
            return self.run_compiled(function, _compiled(function), *arguments, **named)
        return function(*arguments, **named)

    @contextmanager
    def compile_timer(self) -> Iterator[list[float]]:
        """Collects the seconds spent on compiling kernels or on loading them from the disk."""
        seconds: list[float] = []
        with kernels.jit.compiling.timer(seconds.append) if self.allows_kernels else nullcontext():
            yield seconds

    @property
    def description(self) -> str:
        parts = ["numba"] * bool(self.kernels_used) + ["torch.compile"] * self._compiled_torch
        return "+".join(parts) or "torch"


TORCH = Backend("torch")  # for sizes that a kernel does not serve
