"""Settings of torch that hold for the whole process, changed only while they are needed."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch.distributions import Distribution

from torchdarn.process.shared_change import SharedChange

_MOST_GRAPHS = 256
# These are saved and restored whole, so threads take turns.
_generator_lock, _compiler_lock = threading.RLock(), threading.RLock()


@contextmanager
def _restore_validation() -> Iterator[None]:
    usual = Distribution._validate_args
    try:
        yield
    finally:
        Distribution.set_default_validate_args(usual)


restoring_validation = SharedChange(_restore_validation)  # the first `torch.compile` switches it off


@SharedChange
@contextmanager
def unvalidated_distributions() -> Iterator[None]:
    """One parameter out of range would raise for the whole batch."""
    with _restore_validation():
        Distribution.set_default_validate_args(False)
        yield


@contextmanager
def borrow_generator() -> Iterator[None]:
    """Torch's own random generator for the CPU, which a distribution samples from."""
    with _generator_lock, torch.random.fork_rng(devices=[]):
        yield


@contextmanager
def allow_many_graphs() -> Iterator[None]:
    """Each shape of a sweep is a new graph; past the default limit `torch.compile` would fall back to eager code."""
    from torch._dynamo import config

    with _compiler_lock, config.patch(cache_size_limit=max(config.cache_size_limit, _MOST_GRAPHS)):
        yield
