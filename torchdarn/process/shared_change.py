"""A change to the whole process that several threads may need at once."""

import threading
from collections.abc import Callable
from contextlib import AbstractContextManager, ContextDecorator, ExitStack


class SharedChange(ContextDecorator):
    """The first to enter makes the change, and the last to leave undoes it.

    If each saved and restored the setting, one that came second and left last would restore the changed value.
    """

    def __init__(self, change: Callable[[], AbstractContextManager[object]]) -> None:
        self._change, self._lock, self._undo, self.users = change, threading.RLock(), ExitStack(), 0

    def __enter__(self) -> None:
        with self._lock:
            if self.users == 0:
                self._undo.enter_context(self._change())
            self.users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self.users -= 1
            if self.users == 0:
                self._undo.close()
