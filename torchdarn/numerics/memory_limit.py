"""Refusing work that cannot fit, before it starts."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import psutil
import torch
from torch import Tensor

from torchdarn.errors import InputError

ADVICE = (
    "Lower ensemble_size or model.size, or use a filter that works locally (letkf, or guarded_map with localization "
    "and a diagonal R)"
)
_MEMBERSHIP, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# For each version of cgroups: the folder, the file of the limit, and the entry for memory that cannot be reclaimed.
_VERSIONS = {"": ("", "memory.max", "anon"), "memory": ("memory", "memory.limit_in_bytes", "total_rss")}


def _left_in_cgroups() -> Iterator[int]:
    """A limit may be on any group above ours: Slurm puts it on the job, and the process in one of its tasks."""
    for line in _MEMBERSHIP.read_text("utf-8").splitlines() if _MEMBERSHIP.exists() else []:
        _, controllers, own = line.split(":", 2)
        for folder, limit, used in (_VERSIONS[name] for name in controllers.split(",") if name in _VERSIONS):
            for group in (_CGROUPS / folder / path for path in (Path(own[1:]), *Path(own[1:]).parents)):
                with contextlib.suppress(OSError, ValueError):  # not mounted here, or no limit
                    left = int((group / limit).read_text("utf-8"))
                    with contextlib.suppress(OSError, KeyError):
                        left -= int(dict(map(str.split, (group / "memory.stat").read_text("utf-8").splitlines()))[used])
                    yield max(left, 0)


def _left_in_address_space() -> Iterator[int]:
    process = psutil.Process()
    if hasattr(psutil, "RLIMIT_AS") and (limit := process.rlimit(psutil.RLIMIT_AS)[0]) != psutil.RLIM_INFINITY:
        yield max(limit - process.memory_info().vms, 0)


def available_bytes(device: torch.device) -> float:
    if device.type == "cuda":
        return torch.cuda.mem_get_info(device)[0]
    return min([psutil.virtual_memory().available, *_left_in_cgroups(), *_left_in_address_space()])


def require(values: float, like: Tensor, advice: str = ADVICE, limit: float | None = None) -> None:
    needed = values * like.element_size()
    if limit is None and needed < 2**26:
        return
    limit = available_bytes(like.device) if limit is None else limit
    if needed > limit:
        raise InputError(
            f"this needs about {needed / 1e9:.3g} GB of memory, and {limit / 1e9:.3g} GB is free. {advice}"
        )
