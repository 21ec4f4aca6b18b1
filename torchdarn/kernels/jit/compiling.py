"""How kernels are compiled: once for each function that Python calls, with all that this calls in turn."""

import sys
import types
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from numba.core import compiler, errors, event, registry, sigutils, typing
from numba.core.compiler_lock import global_compiler_lock
from numba.core.types import unliteral

from torchdarn.kernels.jit import caching, parts
from torchdarn.process import compile_ahead
from torchdarn.process.collector import uncollected

# No fastmath: it would let the compiler drop the NaN checks. Fused multiply-adds are asked for one by one.
_OPTIONS = {"nopython": True, "error_model": "numpy", "nogil": True, "no_cfunc_wrapper": True}


@cache
def _say_compiling() -> None:
    from tqdm import tqdm

    tqdm.write("compiling kernels for this machine; later runs load them from a cache", sys.stderr, nolock=True)


class _Compiler(compiler.Compiler):
    def compile_extra(self, func: Any) -> Any:
        _say_compiling()
        self.state.library = parts.Library(self.state.targetctx.codegen(), func.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(func)


class Kernel(registry.CPUDispatcher):
    _compiler: Any
    __name__: str

    def __init__(self, function: Any, inline: bool = False) -> None:
        own = types.FunctionType(function.__code__, function.__globals__, function.__name__, function.__defaults__)
        # It names the cache's files.
        own.__qualname__ = f"{function.__qualname__}_{caching.digest(Path(function.__code__.co_filename))}"
        super().__init__(own, targetoptions=_OPTIONS | {"forceinline": inline}, pipeline_class=_Compiler)
        self._parts: dict[tuple, Any] = {}

    def compile(self, sig: Any) -> Any:
        """For a call from Python."""
        with global_compiler_lock, uncollected():
            if not self.overloads:
                self._cache = caching.cache_of(self.py_func)
                if self.py_func.__module__.startswith("torchdarn.kernels") and self._cache.cache_path is not None:
                    compile_ahead.start(self._cache.cache_path, self.py_func.__module__)
            return super().compile(sig)

    def part(self, arguments: tuple) -> Any:
        """For a call from another kernel, with arguments of these types."""
        if arguments not in self._parts:
            self._parts[arguments] = parts.lowered(self, arguments)
        return self._parts[arguments]

    def get_call_template(self, args: Any, kws: Any) -> Any:
        python_signature, args = self._compiler.fold_argument_types(args, kws)
        if self.targetoptions["forceinline"]:  # LLVM will see the constants, so one part serves for all that it can
            with suppress(errors.TypingError):
                args = self.part(tuple(map(unliteral, args))).signature.args
        signatures = [self.part(tuple(args)).signature]
        return typing.make_concrete_template(self.__name__, self.__name__, signatures), python_signature, args, {}

    def get_overload(self, sig: Any) -> Any:
        return self._parts[tuple(sigutils.normalize_signature(sig)[0])].library


def compiled(function: Any) -> Callable[..., Any]:
    return Kernel(function)


def inlined(function: Any) -> Callable[..., Any]:
    return Kernel(function, inline=True)


def timer(report: Callable[[float], None]) -> Any:
    return event.install_timer("numba:compiler_lock", report)
