"""Turning what users pass into checked tensors and settings."""

import math
from collections.abc import Callable, Collection, Sequence
from typing import Annotated, Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchdarn.errors import InputError
from torchdarn.numerics import memory_limit

Array = Tensor | ArrayLike
# On [..., state], as a tensor or a NumPy array. It may also take `t` or `parameters`.
StateFunction = Callable[..., Any]
# The marks tell a grid that cells which differ in such a setting can share a batch.
PerExperiment = Annotated[float | Sequence[float] | np.ndarray | Tensor, "PerExperiment"]
PerExperimentCount = Annotated[int | Sequence[int] | np.ndarray | Tensor, "PerExperiment"]
Setting = float | Tensor  # such a setting, once it is checked

_CHECKED_SIZE = 10**7


def _holds_times(array: np.ndarray) -> bool:
    if array.dtype != object:
        return array.dtype.kind in "Mm"
    # By their methods, so that pandas and cftime need not be imported.
    return any(
        issubclass(kind, np.datetime64 | np.timedelta64)
        or any(hasattr(kind, method) for method in ("strftime", "total_seconds"))
        for kind in set(map(type, array.flat))
    )


def as_array(value: object, name: str) -> np.ndarray:
    try:
        if hasattr(value, "isna") and np.asarray(value).dtype == object and not _holds_times(np.asarray(value)):
            value = np.where(value.isna(), np.nan, np.asarray(value))  # pandas' own NA is no number
        if not _holds_times(np.asarray(value)):  # NumPy would turn them into counts of some unit, in silence
            single = getattr(value, "dtype", None) == np.float32
            return np.ma.filled(np.ma.array(value, dtype=np.float32 if single else np.float64), np.nan)
    except (TypeError, ValueError, RuntimeError, OverflowError) as error:
        raise InputError(f"{name} must be a rectangular array of numbers: {error}") from None
    except MemoryError:
        raise InputError(f"{name} has more numbers than fit in memory; pass fewer") from None
    way_out = "; give step_length, such as '6h', to count steps from dates" if name == "steps" else ""
    raise InputError(f"{name} must be numbers, not dates or durations{way_out}")


def as_tensor(value: object, name: str, like: Tensor | None = None, allow_nan: bool = False) -> Tensor:
    """A floating tensor of finite numbers. Masked entries become NaN; Python numbers and integers, float64."""
    if isinstance(value, np.ndarray) and value.size > _CHECKED_SIZE:  # it may be far larger than its own memory
        memory_limit.require(
            3 * value.size, torch.zeros((), dtype=torch.float64, device="cpu"), f"Pass a smaller {name}"
        )
    elif isinstance(value, Tensor) and value.numel() > _CHECKED_SIZE and 0 in value.stride():
        memory_limit.require(value.numel(), value, f"Pass a smaller {name}")
    if not isinstance(value, Tensor):
        value = torch.from_numpy(as_array(value, name).copy())
    if like is not None:
        value = value.to(like)
    elif value.dtype not in (torch.float32, torch.float64):
        value = value.to(torch.float64)
    bad = value.isinf() if allow_nan else ~value.isfinite()
    if bad.any():
        place = f" at index {bad.nonzero()[0].tolist()}" if value.ndim else ""
        raise InputError(f"{name} must be finite{' or NaN' * allow_nan}, got {value[bad][0].item()}{place}")
    return value


def setting(value: object, name: str, low: float = 0, high: float = math.inf, low_allowed: bool = False) -> Setting:
    """A number, or one number an experiment, that lies in the range."""
    values = as_tensor(value, name)
    if values.ndim > 1 or values.numel() == 0:
        raise InputError(f"{name} must be a number or have shape [batch], got shape {list(values.shape)}")
    bad = (values < low if low_allowed else values <= low) | (values > high)
    if bad.any():
        wanted = f"{'at least' if low_allowed else 'above'} {low:g}" + f" and at most {high:g}" * (high < math.inf)
        raise InputError(f"{name} must be {wanted}, got {values[bad][0].item():g}")
    return values.item() if values.numel() == 1 and not values.requires_grad else values.reshape(-1)


def count(value: object, name: str, low: int = 1, high: float = 10**7) -> Setting:
    """A whole number, or one an experiment."""
    checked = setting(value, name, low, high, low_allowed=True)
    if largest(checked % 1) > 0:
        raise InputError(f"{name} must be a whole number, got {value}")
    return checked


def choice(value: object, name: str, options: Collection[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise InputError(f"{name} must be one of {', '.join(options)}; got {value!r}")
    return value


def largest(value: Setting) -> float:
    return value.max().item() if isinstance(value, Tensor) else value


def brief(value: object) -> str:
    """For a `repr`."""
    value = value.tolist() if isinstance(value, Tensor | np.ndarray) and value.ndim < 2 else value
    text = f"{value:g}" if isinstance(value, float) else repr(value)
    return text if len(text) <= 40 and "\n" not in text else "..."
