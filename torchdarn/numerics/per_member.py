"""Functions that take one state vector."""

import inspect
import itertools
from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import suppress
from typing import Any

import numpy as np
import torch

from torchdarn.errors import InputError
from torchdarn.numerics.inputs import Array
from torchdarn.process import openmp

Errors = dict[tuple[int, ...], str]  # by the state's place in the leading axes
_CALLS = itertools.count()


def _attempt(
    function: Callable[..., Array],
    state: np.ndarray,
    way: tuple[str | None, bool],
    named: dict[str, object],
    number: int,
) -> np.ndarray | str:
    """The result, or the text of the exception. An executor's own errors are not caught here.

    The `number` only makes each call differ: Dask runs equal calls once, which gives equal members the same noise.
    """
    state_name, takes_tensors = way
    state = state.copy()  # Ray hands a task read-only arrays
    named = {key: own.copy() if isinstance(own, np.ndarray) else own for key, own in named.items()}
    if takes_tensors:
        named = {key: torch.from_numpy(own) if isinstance(own, np.ndarray) else own for key, own in named.items()}
    given = torch.from_numpy(state) if takes_tensors else state
    try:
        with np.errstate(all="ignore"):
            result = function(**{state_name: given}, **named) if state_name else function(given, **named)
        return np.atleast_1d(np.asarray(result, dtype=np.float64)).copy()
    except Exception as error:
        return f"{type(error).__name__}: {error}"


class PerMember:
    """A model, a right-hand side or an operator that takes and gives one vector, called for each member in turn.

    It gets a NumPy array, and `t`, `step`, `inputs` or `parameters` if it has such arguments. A member for which it
    raises has failed: see `failed_members` of `assimilate`.

    Args:
        executor: any object with the `submit` of `concurrent.futures`, to run the members at once. For a pool of
            processes the function must be one that can be sent, such as one defined in a module.

    >>> PerMember(lambda x: [x[0] * x[1]])([[2.0, 3.0], [4.0, 5.0]]).tolist()
    [[6.0], [20.0]]
    """

    not_compared = ("executor", "__signature__")  # by a fingerprint, since they change no number

    def __init__(self, f: Callable[..., Any], executor: Executor | None = None) -> None:
        if not callable(f):
            raise InputError(f"PerMember needs a function, got {type(f).__name__}")
        if executor is not None and not hasattr(executor, "submit"):
            raise InputError(f"executor must have a method submit, as those of concurrent.futures do; got {executor!r}")
        self.f, self.executor = f, executor
        with suppress(TypeError, ValueError):  # built-in functions have no signature
            self.__signature__ = inspect.signature(f)

    def __call__(self, states: Any, **named: Any) -> np.ndarray:
        values, errors = map_members(self, np.asarray(states, dtype=np.float64), (None, False), named, None)
        if errors or values is None:
            raise InputError(f"the function of a PerMember failed: {next(iter(errors.values()), 'no state is finite')}")
        return values


def map_members(
    function: PerMember, states: np.ndarray, way: tuple[str | None, bool], named: dict[str, Any], size: int | None
) -> tuple[np.ndarray | None, Errors]:
    """NaN for the states that fail, and for those that had failed before. None if its `size` is still unknown."""
    places = [place for place in np.ndindex(states.shape[:-1]) if np.isfinite(states[place]).all()]
    calls, of_members = [], ("parameters", *["inputs"] * (np.ndim(named.get("inputs", 0)) == states.ndim > 1))
    for place in places:
        own = {key: value[place] if key in of_members else value for key, value in named.items()}
        calls.append((function.f, states[place], way, own, next(_CALLS)))
    if function.executor is None:
        results = [_attempt(*call) for call in calls]
    else:
        openmp.release_team()  # a pool may fork its workers now
        results = [future.result() for future in [function.executor.submit(_attempt, *call) for call in calls]]
    errors = {place: result for place, result in zip(places, results, strict=True) if isinstance(result, str)}
    size = size or next((result.size for result in results if not isinstance(result, str)), None)
    if size is None:
        return None, errors
    values = np.full((*states.shape[:-1], size), np.nan)
    for place, result in zip(places, results, strict=True):
        if isinstance(result, str):
            continue
        if result.shape != (size,):
            errors[place] = f"it gave shape {list(result.shape)}, not [{size}]"
        else:
            values[place] = result
    return values, errors
