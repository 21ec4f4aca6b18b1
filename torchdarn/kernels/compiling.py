"""How kernels are compiled: once for each function that Python calls, with all that this calls in turn.

Numba would optimise each inner function, wrap it for Python and make its machine code, and then do so again in each of
its callers, and in theirs. Here an inner function is only lowered, to a part that its callers link.
"""

import sys
import types
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import codegen, compiler, event, registry, sigutils, typing

from torchdarn.kernels import caching
from torchdarn.numerics.garbage import uncollected

# No fastmath: it would let the compiler drop the NaN checks. Fused multiply-adds are asked for one by one.
_OPTIONS = {"nopython": True, "error_model": "numpy", "nogil": True, "no_cfunc_wrapper": True}

inlined: Callable[..., Any] = numba.njit(error_model="numpy", inline="always")


class _Part(codegen.JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


@cache
def _say_compiling() -> None:
    from tqdm import tqdm

    tqdm.write("compiling kernels for this machine; later runs load them from a cache", sys.stderr, nolock=True)


class _Compiler(compiler.Compiler):
    def compile_extra(self, func: Any) -> Any:
        _say_compiling()
        return super().compile_extra(func)


class Kernel(registry.CPUDispatcher):
    def __init__(self, function: Any) -> None:
        own = types.FunctionType(function.__code__, function.__globals__, function.__name__, function.__defaults__)
        # It names the cache's files.
        own.__qualname__ = f"{function.__qualname__}_{caching.digest(Path(function.__code__.co_filename))}"
        super().__init__(own, targetoptions=dict(_OPTIONS), pipeline_class=_Compiler)
        self._parts: dict[tuple, Any] = {}

    def compile(self, sig: Any) -> Any:
        """For a call from Python."""
        if not self.overloads:
            self._cache = caching.cache_of(self.py_func)
        with uncollected():
            return super().compile(sig)

    def part(self, arguments: tuple) -> Any:
        """For a call from another kernel, with arguments of these types."""
        if arguments not in self._parts:
            flags = compiler.Flags()
            self.targetdescr.options.parse_as_flags(flags, self.targetoptions)
            flags.no_compile = flags.no_cpython_wrapper = True
            library = _Part(self.targetctx.codegen(), self.py_func.__qualname__)
            part = compiler.compile_extra(
                self.typingctx, self.targetctx, self.py_func, arguments, None, flags, {}, library
            )
            self.targetctx.insert_user_function(library, part.fndesc, [library])
            self._parts[arguments] = part
        return self._parts[arguments]

    def get_call_template(self, args: Any, kws: Any) -> Any:
        python_signature, args = self._compiler.fold_argument_types(args, kws)
        signatures = [self.part(tuple(args)).signature]
        return typing.make_concrete_template(self.__name__, self.__name__, signatures), python_signature, args, {}

    def get_overload(self, sig: Any) -> Any:
        return self._parts[tuple(sigutils.normalize_signature(sig)[0])].library


def compiled(function: Any) -> Callable[..., Any]:
    return Kernel(function)


def timer(report: Callable[[float], None]) -> Any:
    return event.install_timer("numba:compiler_lock", report)
