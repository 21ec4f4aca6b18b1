"""Lowering without reference counts for a function's arguments and their views.

The caller keeps the arguments alive, so unless an array is returned they need no owner. The counts are atomic, which is
slow in an inner loop, and threads would contend for them.
"""

from llvmlite import ir
from numba import types
from numba.core import cgutils, lowering


class Borrowing(lowering.Lower):
    def _counts(self, kind: types.Type) -> bool:
        return self.context.data_model_manager[kind].contains_nrt_meminfo()

    def _ownerless(self, kind: types.Type, value: ir.Value) -> ir.Value:
        if isinstance(kind, types.Array):
            array = self.context.make_array(kind)(self.context, self.builder, value)
            array.meminfo = array.meminfo.type(None)
            return array._getvalue()
        if not self._counts(kind):
            return value
        if not isinstance(kind, types.BaseTuple):
            raise TypeError(f"a kernel takes numbers, arrays and tuples, not {kind}")
        entries = zip(kind.types, cgutils.unpack_tuple(self.builder, value), strict=True)  # type: ignore[attr-defined]
        return self.context.make_tuple(self.builder, kind, [self._ownerless(*entry) for entry in entries])

    def extract_function_arguments(self) -> list[ir.Value]:
        self.fnargs = super().extract_function_arguments()
        if not self._counts(self.fndesc.restype):
            self.fnargs = [self._ownerless(*entry) for entry in zip(self.fndesc.argtypes, self.fnargs, strict=True)]
        return self.fnargs
