"""A function's instructions. Unlike its source they always exist, and are what really runs."""

import dis
import sys
from collections.abc import Iterator
from functools import lru_cache
from types import CodeType, FunctionType
from typing import NamedTuple

_LOADS_ATTRIBUTE = ("LOAD_ATTR", "LOAD_METHOD")
_OF_EXPRESSIONS = {"RESUME", "COPY_FREE_VARS", "LOAD_FAST", "LOAD_CONST", "LOAD_GLOBAL", "LOAD_DEREF", "RETURN_VALUE"}
_OF_EXPRESSIONS |= {"BINARY_OP", "UNARY_NEGATIVE", "BINARY_SUBSCR", "BUILD_TUPLE", "BUILD_SLICE", "BUILD_LIST"}


class Mention(NamedTuple):
    """A name and the attributes that are taken of it at once, such as `np.linalg.norm`."""

    name: str
    attributes: tuple[str, ...]
    is_global: bool


def nested_codes(code: CodeType) -> Iterator[CodeType]:
    """The code, and that of the functions and comprehensions inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from nested_codes(constant)


@lru_cache(maxsize=1024)
def instructions(code: CodeType) -> tuple[dis.Instruction, ...]:
    return tuple(step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG")


def _attributes_after(steps: tuple[dis.Instruction, ...], place: int) -> tuple[str, ...]:
    attributes = []
    for step in steps[place + 1 :]:
        # After a jump, as in `(a if c else b).x`, the attribute may be another object's.
        if step.opname not in _LOADS_ATTRIBUTE or step.is_jump_target:
            break
        attributes.append(step.argval)
    return tuple(attributes)


@lru_cache(maxsize=1024)
def mentions(code: CodeType) -> tuple[Mention, ...]:
    """Each different use of a variable in the code and in what is nested in it, in order."""
    found = []
    for inner in nested_codes(code):
        steps = instructions(inner)
        for place, step in enumerate(steps):
            is_global = step.opname in ("LOAD_GLOBAL", "LOAD_NAME")
            if is_global or step.opname in ("LOAD_DEREF", "LOAD_FAST"):
                found.append(Mention(step.argval, _attributes_after(steps, place), is_global))
    return tuple(dict.fromkeys(found))


def loads_method(step: dis.Instruction) -> bool:
    """Whether it takes an attribute in order to call it. From Python 3.12 on, a bit of the argument says so."""
    if sys.version_info < (3, 12):
        return step.opname == "LOAD_METHOD"
    return step.opname == "LOAD_ATTR" and bool((step.arg or 0) & 1)


def writes_in_place(step: dis.Instruction) -> bool:
    """As `x[0] = y` and `x += y` do."""
    return step.opname in ("STORE_SUBSCR", "STORE_SLICE") or (step.opname == "BINARY_OP" and step.argrepr.endswith("="))


def only_uses_operators(function: object) -> bool:
    """Whether it is an expression such as `x[..., ::2] ** 3`, which calls nothing and so can write to nothing."""
    if type(function) is not FunctionType:
        return False
    return all(step.opname in _OF_EXPRESSIONS and not writes_in_place(step) for step in instructions(function.__code__))


def is_special(name: str) -> bool:
    """Whether it is one of Python's own attributes, through which anything at all can be reached."""
    return name.startswith("__") and name.endswith("__")
