"""Which device runs a batch, and how it is shared with the other jobs of a sweep."""

import getpass
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import torch
from filelock import FileLock

from torchdarn.config.cells import Experiment, Launch
from torchdarn.errors import InputError
from torchdarn.numerics import memory_limit
from torchdarn.studies.build import Setup

# A GPU needs some 10 µs to launch any operation. In that time a CPU thread takes about this many numbers through one
# step of a kernel, or through one torch operation. These are estimates: no GPU was measured.
_BREAK_EVEN = {"auto": 2**17, "torch": 2**14}


class Choice(NamedTuple):
    device: torch.device
    reason: str


def _gpu(name: str, count: int, job: int) -> torch.device:
    """With several GPUs, the jobs of a sweep take them in turn."""
    index = name.partition(":")[2] or str(job % max(count, 1))
    if name.startswith(("cpu", "auto:")) or not index.isdigit() or int(index) >= count:
        raise InputError(f"device={name} is not available: torch sees {count} CUDA devices. Use device=cpu")
    return torch.device("cuda", int(index))


def choose(experiments: list[Experiment], job: int = 0) -> Choice:
    """`auto` takes a GPU only if each operation is large enough to pay for its launch."""
    settings, cpu = experiments[0].cell.settings, torch.device("cpu")
    name = settings["device"]
    count = torch.cuda.device_count() if name != "cpu" and torch.cuda.is_available() else 0
    if name != "auto":
        return Choice(cpu if name == "cpu" else _gpu(name, count, job), "as asked")
    if count == 0:
        return Choice(cpu, "torch sees no GPU")
    setup, gpu = Setup(experiments, cpu), _gpu(name, count, job)
    values, needed = setup.values_at_once(), _BREAK_EVEN[settings["backend"]] * torch.get_num_threads()
    reason = f"an operation has about {values:,} numbers, and a GPU should win from {needed:,}"
    if values < needed:
        return Choice(cpu, f"{reason}; for a costly model of your own, try device=cuda")
    if setup.bytes_each() > 0.8 * torch.cuda.get_device_properties(gpu).total_memory:
        return Choice(cpu, "one experiment is too large for the GPU")
    return Choice(gpu, reason)


@contextmanager
def hold(device: torch.device, launch: Launch) -> Iterator[None]:
    """The workers of a sweep wait their turn for a GPU, instead of running it out of memory."""
    if launch.threads is None or device.type != "cuda":
        yield
        return
    name = f"torchdarn-{getpass.getuser()}-gpu-{torch.cuda.get_device_properties(device).uuid}.lock"
    with FileLock(Path(tempfile.gettempdir(), name)):
        try:
            yield
        finally:
            torch.cuda.empty_cache()


def usable_bytes(device: torch.device, launch: Launch) -> float:
    """Of a device that is `held`: jobs share the host's memory, but have a GPU to themselves."""
    return 0.8 * memory_limit.available_bytes(device) / (1 if device.type == "cuda" else launch.neighbours)
