"""Python's warning filters, which hold for the whole process."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Literal

_lock = threading.RLock()


@contextmanager
def catch_warnings(
    record: bool = False, action: Literal["error", "ignore"] | None = None
) -> Iterator[list[warnings.WarningMessage]]:
    """That of `warnings`, which two threads at once would leave with the wrong filters."""
    with _lock, warnings.catch_warnings(record=record, action=action) as caught:
        yield [] if caught is None else caught
