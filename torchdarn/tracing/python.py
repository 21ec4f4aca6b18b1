"""What a plain function may use of Python itself: its instructions, and its built-in functions and containers."""

import builtins
import contextlib
import itertools
from collections.abc import Callable
from functools import partial
from types import CodeType, SimpleNamespace
from typing import Any, NoReturn

import numpy as np
import torch

from torchdarn.inspection.bytecode import instructions, is_special, nested_codes
from torchdarn.tracing import formulas
from torchdarn.tracing.arrays import BOOL, FLOAT, INT, Array, Kind
from torchdarn.tracing.calls import Trace
from torchdarn.tracing.graph import Untraceable, where
from torchdarn.tracing.moves import as_array, whole
from torchdarn.tracing.stand_ins import StandIn, unwrap, wrap

# Of Python 3.11 to 3.13. They compute, call, branch, loop, build containers, and store to the function's own variables.
_INSTRUCTIONS = """
    NOP RESUME CACHE COPY SWAP POP_TOP PUSH_NULL RETURN_VALUE RETURN_CONST
    LOAD_CONST LOAD_GLOBAL LOAD_ATTR LOAD_METHOD LOAD_SUPER_ATTR IMPORT_NAME IMPORT_FROM
    LOAD_FAST LOAD_FAST_CHECK LOAD_FAST_AND_CLEAR LOAD_FAST_LOAD_FAST STORE_FAST DELETE_FAST
    STORE_FAST_LOAD_FAST STORE_FAST_STORE_FAST LOAD_DEREF STORE_DEREF LOAD_CLOSURE MAKE_CELL COPY_FREE_VARS
    BINARY_OP BINARY_SUBSCR BINARY_SLICE STORE_SUBSCR STORE_SLICE COMPARE_OP CONTAINS_OP IS_OP TO_BOOL
    UNARY_NEGATIVE UNARY_NOT UNARY_INVERT UNARY_POSITIVE CALL_INTRINSIC_1
    PRECALL KW_NAMES CALL CALL_KW CALL_FUNCTION_EX MAKE_FUNCTION SET_FUNCTION_ATTRIBUTE
    BUILD_TUPLE BUILD_LIST BUILD_MAP BUILD_CONST_KEY_MAP BUILD_SLICE LIST_APPEND LIST_EXTEND LIST_TO_TUPLE MAP_ADD
    DICT_MERGE DICT_UPDATE UNPACK_SEQUENCE UNPACK_EX
    GET_ITER FOR_ITER END_FOR RETURN_GENERATOR YIELD_VALUE JUMP_FORWARD JUMP_BACKWARD JUMP_BACKWARD_NO_INTERRUPT
    POP_JUMP_IF_TRUE POP_JUMP_IF_FALSE POP_JUMP_IF_NONE POP_JUMP_IF_NOT_NONE JUMP_IF_TRUE_OR_POP JUMP_IF_FALSE_OR_POP
    POP_JUMP_FORWARD_IF_TRUE POP_JUMP_FORWARD_IF_FALSE POP_JUMP_FORWARD_IF_NONE POP_JUMP_FORWARD_IF_NOT_NONE
    POP_JUMP_BACKWARD_IF_TRUE POP_JUMP_BACKWARD_IF_FALSE POP_JUMP_BACKWARD_IF_NONE POP_JUMP_BACKWARD_IF_NOT_NONE
    BEFORE_WITH WITH_EXCEPT_START PUSH_EXC_INFO POP_EXCEPT RERAISE RAISE_VARARGS LOAD_ASSERTION_ERROR
    BUILD_STRING FORMAT_VALUE FORMAT_SIMPLE FORMAT_WITH_SPEC CONVERT_VALUE
"""
PLAIN_INSTRUCTIONS = frozenset(_INSTRUCTIONS.split())


def check_code(code: CodeType) -> None:
    """Refuse code that could store outside itself, catch an error, or tell a stand-in from what it stands for."""
    for inner in nested_codes(code):
        steps = instructions(inner)
        for before, step, after in zip((None, *steps), steps, (*steps[1:], None), strict=False):
            fault = _fault_of(step, before, after, code)
            if fault is not None:
                line = step.positions.lineno if step.positions else None
                raise Untraceable(f"{code.co_name} {fault}" + (f" (line {line})" if line else ""))


def _fault_of(step: Any, before: Any, after: Any, code: CodeType) -> str | None:
    name = step.opname
    if name in ("STORE_ATTR", "STORE_GLOBAL") or (name == "STORE_DEREF" and step.argval in code.co_freevars):
        return f"assigns to {step.argval}, which is not its own variable"
    if name == "PUSH_EXC_INFO" and after.opname != "WITH_EXCEPT_START":  # our stand-ins for `with` catch nothing
        return "handles exceptions"
    if name == "IS_OP" and (before.opname != "LOAD_CONST" or before.argval is not None or step.is_jump_target):
        return "uses `is` on other than None"
    if (
        name in ("LOAD_ATTR", "LOAD_METHOD", "LOAD_SUPER_ATTR")
        and is_special(step.argval)
        and step.argval != "__call__"
    ):
        return f"uses {step.argval}"
    return None if name in PLAIN_INSTRUCTIONS else f"has the instruction {name}, which is not listed"


def _refuse_change(*_: object) -> NoReturn:
    raise Untraceable("it changes a list or a dict that is not its own")


class FrozenList(list):
    append = extend = insert = pop = remove = clear = sort = reverse = property(_refuse_change)
    __setitem__ = __delitem__ = __iadd__ = __imul__ = _refuse_change


class FrozenDict(dict):
    pop = popitem = setdefault = update = clear = property(_refuse_change)
    __setitem__ = __delitem__ = __ior__ = _refuse_change


def _extreme(trace: Trace, original: Callable[..., Any], *given: Any) -> Any:
    """`max` or `min` of numbers, as a choice. Python's own gives the same by branching, but has few ways to spend."""
    values = list(given[0]) if len(given) == 1 else list(given)
    if not all(type(value) in (int, float, StandIn) for value in values):
        return original(values)
    arrays = [as_array(value) for value in unwrap(values)]
    are_numbers = all(not array.is_mutable and array.dtype in (INT, FLOAT) for array in arrays)
    if not are_numbers or all(array.is_known for array in arrays):
        return original(values)
    best = arrays[0].objects().item()
    for array in arrays[1:]:
        value = array.objects().item()
        best = where(formulas.less(best, value) if original is max else formulas.less(value, best), value, best)
    # The result is one of the operands, so it may be a Python number, for which more operations raise.
    kinds = {array.kind for array in arrays}
    kind = Kind.PYTHON if Kind.PYTHON in kinds else Kind.SCALAR
    trace.has_mixed_numbers |= len(kinds) > 1
    dtype = np.result_type(BOOL, *(array.dtype for array in arrays))
    result = Array.of(kind, dtype, np.array(best, object), ())
    result.may_be_whole = any(array.dtype == INT or array.may_be_whole for array in arrays)
    return wrap(trace, result)


def _is_instance(trace: Trace, value: Any, classes: Any) -> bool:
    wanted = unwrap(classes if type(classes) is tuple else (classes,))
    if value is None or isinstance(value, int | float | str | list | tuple | dict):
        return isinstance(value, wanted)
    array = unwrap(value)
    asks_only_of_arrays = all(kind in (np.ndarray, torch.Tensor, list, tuple, dict) for kind in wanted)
    if not isinstance(array, Array) or not (array.is_mutable or array.is_known or asks_only_of_arrays):
        raise Untraceable("it asks for the type of a value")
    return isinstance(array.sample(), wanted)


def _get_attribute(trace: Trace, holder: Any, name: str, /) -> Any:
    if is_special(name):
        raise Untraceable(f"it uses {name}")
    return getattr(holder, name)


def _without_gradients(trace: Trace) -> contextlib.AbstractContextManager[None]:
    trace.hides_gradients = True
    return contextlib.nullcontext()


def _ignoring_errors(trace: Trace, **modes: str) -> contextlib.AbstractContextManager[None]:
    if any(mode != "ignore" for mode in modes.values()):
        raise Untraceable("it asks NumPy to warn or to raise")
    return contextlib.nullcontext()


def _limits_of(trace: Trace, find: Callable[[Any], Any], dtype: Any) -> SimpleNamespace:
    limits = find(unwrap(dtype))
    numbers = {name: wrap(trace, Array.constant(getattr(limits, name))) for name in ("eps", "tiny", "max", "min")}
    return SimpleNamespace(**numbers)


# They only use the operators of what they are given, so they serve for stand-ins as they are.
_HARMLESS_BUILTINS = "abs all any bool dict enumerate iter len list map next pow range reversed slice sum tuple zip"
_HARMLESS = [
    *(getattr(builtins, name) for name in _HARMLESS_BUILTINS.split()),
    itertools.product,
    vars(torch.nn.modules.utils)["_single"],
]
_REPLACED: dict[int, Callable[..., Any]] = {
    id(max): lambda trace, *given: _extreme(trace, max, *given),
    id(min): lambda trace, *given: _extreme(trace, min, *given),
    id(isinstance): _is_instance,
    id(getattr): _get_attribute,
    id(np.shape): lambda trace, value: whole(trace, unwrap(value)).shape,
    id(np.ndim): lambda trace, value: whole(trace, unwrap(value)).ndim,
    id(np.finfo): lambda trace, dtype: _limits_of(trace, np.finfo, dtype),
    id(torch.finfo): lambda trace, dtype: _limits_of(trace, torch.finfo, dtype),
    id(np.errstate): _ignoring_errors,
    id(torch.no_grad): _without_gradients,
}


def find_builtin(trace: Trace, function: object) -> Any:
    """What serves for one of the functions that are no arithmetic, or None."""
    if any(function is harmless for harmless in _HARMLESS):
        return function
    replacement = _REPLACED.get(id(function))
    return None if replacement is None else partial(replacement, trace)
