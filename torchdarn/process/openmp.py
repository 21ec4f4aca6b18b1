"""Sharing the cores with other programs, and with forked children.

The threads of GNU OpenMP, which torch uses on Linux, spin while they wait. That is quickest on cores of their own, but
two such programs starve each other. The policy is read once, as torch loads; what can still be changed is that OpenMP
all but stops spinning while it has more threads than cores. So while others use our cores, a call keeps a spare team
of sleeping threads. The teams that compute keep their size, and so no result depends on the load.
"""

import ctypes
import os
import threading
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache

import psutil
import torch

from torchdarn.process.shared_change import SharedChange

_USERS_SETTINGS = ("OMP_WAIT_POLICY", "GOMP_SPINCOUNT")
_WINDOW = 0.1  # seconds; the system counts time in hundredths
_CROWDED = 0.3  # cores that are wanted, and not there
_QUIET_WINDOWS = 3  # in a row, before spinning again
_PAUSE_SOFT = 1

_first_process: int | None = None  # to make a call


@cache
def _gnu_openmp() -> ctypes.CDLL | None:
    if not hasattr(os, "sched_getaffinity"):
        return None
    library = ctypes.CDLL(torch._C.__file__)  # a name is also looked for in what the library loads
    return library if hasattr(library, "GOMP_parallel") and not hasattr(library, "kmp_set_blocktime") else None


def release_team() -> None:
    """End the calling thread's OpenMP threads, which start again when they are needed.

    A forked child has OpenMP's record of them but not the threads, and would wait for them for ever.
    """
    pause = getattr(_gnu_openmp(), "omp_pause_resource_all", None)  # the OpenMP of torch 2.6 lacks it
    if pause is not None and os.getpid() == _first_process:
        pause(_PAUSE_SOFT)


def _used_by_others(cores: set[int]) -> float:
    """Seconds of these cores' time."""
    times = [own for core, own in enumerate(psutil.cpu_times(percpu=True)) if core in cores]
    return sum(own.user + own.nice + own.system for own in times) - time.process_time()


class _SpareTeam(threading.Thread):
    """A team belongs to the thread that starts it, so this one does nothing else."""

    def __init__(self, openmp: ctypes.CDLL) -> None:
        super().__init__(name="torchdarn-spare-team", daemon=True)
        self._openmp, self._dismissed = openmp, threading.Event()

    def run(self) -> None:
        nothing = ctypes.cast(self._openmp.omp_get_thread_num, ctypes.c_void_p)
        self._openmp.GOMP_parallel(nothing, None, len(os.sched_getaffinity(0)) + 1, 0)
        self._dismissed.wait()
        release_team()

    def dismiss(self) -> None:
        self._dismissed.set()
        self.join()


class _Load:
    """What is known of the other programs. It outlasts a call, so that short ones in a row add up to a window."""

    def __init__(self) -> None:
        self.next_reading, self.quiet_windows, self.lock = 0.0, _QUIET_WINDOWS, threading.Lock()
        self._last: tuple[float, float] | None = None  # the time, and `_used_by_others` then
        self._team: _SpareTeam | None = None

    def read(self) -> None:
        self.next_reading, threads = time.monotonic() + _WINDOW, torch.get_num_threads()
        if threads == 1 or _gnu_openmp() is None or any(name in os.environ for name in _USERS_SETTINGS):
            self.quiet_windows = _QUIET_WINDOWS
            return
        cores = os.sched_getaffinity(0)
        before, (now, used) = self._last, (time.monotonic(), _used_by_others(cores))
        self._last = now, used
        if before is not None:
            crowded = (used - before[1]) / (now - before[0]) > max(len(cores) - threads, 0) + _CROWDED
            self.quiet_windows = 0 if crowded else self.quiet_windows + 1

    def forget_if_stale(self) -> None:
        if time.monotonic() > self.next_reading + _WINDOW:
            self._last, self.quiet_windows = None, _QUIET_WINDOWS

    def adjust_team(self, in_a_call: bool) -> None:
        wanted = in_a_call and self.quiet_windows < _QUIET_WINDOWS
        if wanted and self._team is None and (openmp := _gnu_openmp()) is not None:
            self._team = _SpareTeam(openmp)
            self._team.start()
        elif not wanted and self._team is not None:
            self._team.dismiss()
            self._team = None


_load = _Load()


@SharedChange
@contextmanager
def sharing_cores() -> Iterator[None]:
    with _load.lock:
        _load.forget_if_stale()
        _load.adjust_team(in_a_call=True)
    try:
        yield
    finally:
        with _load.lock:
            _load.adjust_team(in_a_call=False)


def at_work() -> None:
    """To be called now and then while computing. It is cheap enough for every cycle."""
    if time.monotonic() >= _load.next_reading:
        with _load.lock:
            _load.read()
            _load.adjust_team(in_a_call=sharing_cores.users > 0)


@SharedChange
@contextmanager
def _one_thread() -> Iterator[None]:
    usual = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(usual)


def safe_after_a_fork() -> AbstractContextManager[None]:
    """A child of a process that has made a call may have inherited a team, and keeps off it."""
    global _first_process
    _first_process = _first_process or os.getpid()
    return nullcontext() if os.getpid() == _first_process else _one_thread
