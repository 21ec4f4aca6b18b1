"""Sharing the cores with other programs, and with forked children.

The threads of GNU OpenMP, which torch uses on Linux, spin while they wait. That is quickest on cores of their own, but
two such programs starve each other. The policy is read once, as torch loads; what can still be changed is that OpenMP
all but stops spinning while it has more threads than cores. So while others use our cores, a watcher keeps a spare
team of sleeping threads. The teams that compute keep their size, and so no result depends on the load.
"""

import ctypes
import os
import threading
import time
from functools import cache
from typing import Any

import psutil
import torch

_USERS_SETTINGS = ("OMP_WAIT_POLICY", "GOMP_SPINCOUNT")
_WINDOW = 0.1  # seconds; the system counts time in hundredths
_LINGER = 10.0  # seconds that the watcher outlasts the last sign of work
_CROWDED = 0.3  # cores that are wanted, and not there
_QUIET_WINDOWS = 3  # in a row, before spinning again
_PAUSE_SOFT = 1

_wanted_until = 0.0
_watcher: threading.Thread | None = None


@cache
def _gnu_openmp() -> Any:
    if not hasattr(os, "sched_getaffinity"):
        return None
    library = ctypes.CDLL(torch._C.__file__)  # a name is also looked for in what the library loads
    usable = all(hasattr(library, name) for name in ("GOMP_parallel", "omp_pause_resource_all"))
    return library if usable and not hasattr(library, "kmp_set_blocktime") else None


def _used_by_others(cores: set[int]) -> float:
    """Seconds of these cores' time."""
    times = [own for core, own in enumerate(psutil.cpu_times(percpu=True)) if core in cores]
    return sum(own.user + own.nice + own.system for own in times) - time.process_time()


def _keep_spare_team(openmp: Any, size: int) -> None:
    if size:
        openmp.GOMP_parallel(ctypes.cast(openmp.omp_get_thread_num, ctypes.c_void_p), None, size, 0)
    else:
        openmp.omp_pause_resource_all(_PAUSE_SOFT)  # it frees only the calling thread's team


def _watch(openmp: Any, threads: int) -> None:
    cores, quiet, kept = os.sched_getaffinity(0), _QUIET_WINDOWS, False
    used, then = _used_by_others(cores), time.monotonic()
    while then < _wanted_until:
        time.sleep(_WINDOW)
        (before, began), (used, then) = (used, then), (_used_by_others(cores), time.monotonic())
        crowded = (used - before) / (then - began) > max(len(cores) - threads, 0) + _CROWDED
        quiet = 0 if crowded else quiet + 1
        if kept != (quiet < _QUIET_WINDOWS):
            kept = not kept
            _keep_spare_team(openmp, (len(cores) + 1) * kept)


@cache
def _protect_children() -> None:
    """A forked child has OpenMP's record of the threads but not the threads, and would wait for them for ever."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=lambda: torch.set_num_threads(1))


def at_work() -> None:
    """To be called now and then while computing. It is cheap enough for every cycle."""
    global _wanted_until, _watcher
    if (until := time.monotonic() + _LINGER) < _wanted_until + _WINDOW:
        return
    _wanted_until = until
    if (_watcher is not None and _watcher.is_alive()) or (threads := torch.get_num_threads()) == 1:
        return
    _protect_children()
    if (openmp := _gnu_openmp()) is not None and not any(name in os.environ for name in _USERS_SETTINGS):
        _watcher = threading.Thread(target=_watch, args=(openmp, threads), name="torchdarn-sharing", daemon=True)
        _watcher.start()
