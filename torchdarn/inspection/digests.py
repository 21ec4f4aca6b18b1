"""Digests of plain values, of arrays and of code."""

import datetime
import hashlib
import zlib
from collections.abc import Callable
from types import CodeType

import numpy as np
import torch

from torchdarn.inspection.bytecode import nested_codes

OF_VERSION_2 = "2:"  # before the digests that the first version of the fingerprint made otherwise
_PLAIN_TYPES = {type(None), type(...), type(NotImplemented), bool, int, float, complex, str, bytes, range}
_PLAIN_TYPES |= {datetime.date, datetime.timedelta, torch.dtype, torch.device}
_DATES = ("datetime.datetime", "pandas.Timestamp", "pandas.Timedelta", "pandas.NaTType", "pandas.NAType")


def digest(content: object) -> str:
    return hashlib.sha256(content if isinstance(content, bytes) else repr(content).encode()).hexdigest()[:12]


def checksum(content: bytes) -> str:
    """Quicker than a digest, and enough to notice a change."""
    return f"{zlib.crc32(content):08x}"


def is_plain(value: object) -> bool:
    """Whether its `repr` says all that there is to it."""
    kind = type(value)
    if kind in _PLAIN_TYPES or isinstance(value, np.dtype | np.number | np.bool_ | np.character | np.datetime64):
        return True
    return f"{str(kind.__module__).partition('.')[0]}.{kind.__name__}" in _DATES


def is_plain_data(value: object) -> bool:
    """The same, for lists, tuples and dicts of such values too."""
    if type(value) is dict:
        return all(map(is_plain_data, value.items()))
    return all(map(is_plain_data, value)) if type(value) in (list, tuple) else is_plain(value)  # type: ignore[call-overload]


def digest_of_array(array: np.ndarray, of_bytes: Callable[[bytes], str]) -> str:
    mask = np.ma.getmask(array).tobytes()
    return digest((array.shape, array.dtype, of_bytes(np.asarray(array).tobytes() + mask)))


def digest_of_tensor(tensor: torch.Tensor, of_bytes: Callable[[bytes], str]) -> str:
    dense = tensor.detach().cpu().to_dense().resolve_conj().resolve_neg()
    content = dense.flatten().clone(memory_format=torch.contiguous_format).view(torch.uint8).numpy().tobytes()
    return digest((tensor.shape, tensor.dtype, of_bytes(content)))


def _instructions(code: CodeType) -> list[object]:
    """Without its name, its file and its lines."""
    constants = [constant for constant in code.co_consts if not isinstance(constant, CodeType)]
    return [
        code.co_code,
        code.co_exceptiontable,
        [sorted(map(repr, constant)) if isinstance(constant, frozenset) else constant for constant in constants],
        code.co_names,
        code.co_varnames[: code.co_argcount + code.co_kwonlyargcount],
        code.co_freevars,
    ]


def digest_of_code(code: CodeType) -> str:
    return digest([_instructions(inner) for inner in nested_codes(code)])
