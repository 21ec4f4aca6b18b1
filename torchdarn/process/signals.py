"""Signals are held back until the cycle under way is saved, and then take their course."""

import signal
import threading
import time
from collections.abc import Callable
from pathlib import Path
from types import FrameType
from typing import Self

from torchdarn.errors import Interrupted

_STOPPING = (signal.SIGINT, signal.SIGTERM)
_WARNING = [getattr(signal, name) for name in ("SIGUSR1", "SIGUSR2") if hasattr(signal, name)]  # a scheduler's
_LOOK_EVERY = 0.1  # seconds
_Handler = Callable[[int, FrameType | None], object]


def _own_handler(number: int) -> _Handler | None:
    handler = signal.getsignal(number)
    return handler if callable(handler) and handler is not signal.default_int_handler else None


class HeldSignals:
    """A signal that has a handler goes to it: submitit's ignores SIGTERM, and requeues on USR2. Others end the run.

    A second signal of a kind is not held. `stop_file` stands for a Ctrl-C in the process that launched this job.
    """

    def __init__(self, stop_file: Path | None = None) -> None:
        self._stop_file, self._next_look = stop_file, 0.0
        self._caught: list[int] = []
        self._usual: dict[int, _Handler | int] = {}
        self._handlers: dict[int, _Handler] = {}
        self._told_to_stop = False

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            self._handlers = {n: own for n in (*_STOPPING, *_WARNING) if (own := _own_handler(n))}
            for number in {*_STOPPING, *self._handlers}:
                self._usual[number] = signal.signal(number, self._catch) or signal.SIG_DFL
        return self

    def __exit__(self, kind: type | None, *_: object) -> None:
        for number, handler in self._usual.items():
            signal.signal(number, handler)
        self._usual = {}
        if kind is None:
            self.release("the last checkpoint stands")

    def _catch(self, number: int, frame: object) -> None:
        self._caught.append(number)
        signal.signal(number, self._usual[number])

    def pending(self) -> bool:
        if self._stop_file is not None and time.monotonic() > self._next_look:
            self._next_look = time.monotonic() + _LOOK_EVERY
            self._told_to_stop = self._stop_file.exists()
        return bool(self._caught) or self._told_to_stop

    def release(self, saved: str) -> None:
        while self._caught:
            number = self._caught.pop(0)
            if number not in self._handlers:
                raise Interrupted(number, saved)
            self._handlers[number](number, None)
            if number in self._usual:
                signal.signal(number, self._catch)
        if self._told_to_stop:
            raise Interrupted(signal.SIGINT, saved)
