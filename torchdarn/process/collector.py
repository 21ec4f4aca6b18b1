"""Keeping Python's cycle collector out of work that it would only slow down."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager

from torchdarn.process.shared_change import SharedChange


@SharedChange
@contextmanager
def paused() -> Iterator[None]:
    """For work that makes very many objects and frees few: imports, compiling, drawing."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


@SharedChange
@contextmanager
def sparing_old_objects() -> Iterator[None]:
    """A full collection would walk all of torch and Numba, which takes as long as 1,000 cycles."""
    ours = gc.get_freeze_count() == 0
    if ours:
        gc.freeze()
    try:
        yield
    finally:
        if ours:
            gc.unfreeze()
