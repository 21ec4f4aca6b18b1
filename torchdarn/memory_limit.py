"""Refusing work that cannot fit, before it starts."""

import contextlib
from pathlib import Path

import psutil
import torch
from torch import Tensor

from torchdarn.errors import InputError

ADVICE = (
    "Lower ensemble_size or model.size, or use a filter that works locally (letkf, or guarded_map with localization "
    "and a diagonal R)"
)


def available_bytes(device: torch.device) -> float:
    if device.type == "cuda":
        return torch.cuda.mem_get_info(device)[0]
    available = psutil.virtual_memory().available
    with contextlib.suppress(OSError, ValueError):  # no cgroup, or no limit on it
        available = min(available, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return available


def require(values: float, like: Tensor, advice: str = ADVICE, limit: float | None = None) -> None:
    needed = values * like.element_size()
    if limit is None and needed < 2**26:
        return
    limit = available_bytes(like.device) if limit is None else limit
    if needed > limit:
        raise InputError(
            f"this needs about {needed / 1e9:.3g} GB of memory, and {limit / 1e9:.3g} GB is free. {advice}"
        )
