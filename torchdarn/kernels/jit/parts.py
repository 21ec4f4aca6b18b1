"""A function as a part of the kernels that call it: lowered for LLVM, and no more.

Numba would optimise it, wrap it for Python and make its machine code, and then do so again in each of its callers, and
in theirs.
"""

from typing import Any

from llvmlite import binding
from numba.core import codegen, compiler, compiler_machinery, typed_passes

from torchdarn.kernels.jit.borrowing import Borrowing


class Library(codegen.JITCodeLibrary):
    """Its functions are only tidied as they come, since all are optimised in full once they are linked."""

    def _optimize_functions(self, module: binding.ModuleRef) -> None:
        module.data_layout = self._codegen._data_layout
        for function in module.functions:
            if not function.is_declaration:
                passes, builder = self._codegen._function_pass_manager(opt=1)
                passes.run(function, builder)


class _Unfinished(Library):
    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


@compiler_machinery.register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(typed_passes.NativeLowering):
    _name = "torchdarn_lowering"
    lowering_class = Borrowing


class _Compiler(compiler.Compiler):
    def define_pipelines(self) -> list[compiler_machinery.PassManager]:
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [
            (_Lowering if step is typed_passes.NativeLowering else step, title) for step, title in pipeline.passes
        ]
        pipeline.finalize()
        return [pipeline]


def lower_as_part(kernel: Any, arguments: tuple) -> Any:
    """Numba's result of compiling, for arguments of these types. Callers find it under its `library`."""
    flags: Any = compiler.Flags()
    context = kernel.targetctx
    kernel.targetdescr.options.parse_as_flags(flags, kernel.targetoptions)
    flags.no_compile = flags.no_cpython_wrapper = True
    library = _Unfinished(context.codegen(), kernel.py_func.__qualname__)
    part = _Compiler(kernel.typingctx, context, library, arguments, None, flags, {}).compile_extra(kernel.py_func)
    context.insert_user_function(library, part.fndesc, [library])
    return part
