"""The climatologies of built-in models, kept on disk between runs."""

import hashlib
import json
import os
import secrets
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import cache
from pathlib import Path

from filelock import FileLock
from torch import Tensor

from torchdarn.errors import InputError
from torchdarn.store import checkpoints, locks

_PATIENCE = 1.0  # seconds of silence


def _folder() -> Path:
    default = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "torchdarn"
    return Path(os.environ.get("TORCHDARN_CACHE") or default)


@cache
def _say_uncached(folder: Path, reason: str) -> None:
    print(f"note: the climatology cannot be cached in {folder} ({reason}); set TORCHDARN_CACHE", file=sys.stderr)


@contextmanager
def _said_if_slow(line: str) -> Iterator[None]:
    timer = threading.Timer(_PATIENCE, lambda: print(line, file=sys.stderr))
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
        timer.join()


def load_or_compute(identity: dict[str, object], compute: Callable[[], dict[str, Tensor]]) -> dict[str, Tensor]:
    """`identity` is all that the result depends on, with the model's `name`."""
    digest = hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()[:24]
    path = _folder() / f"climatology-1-{digest}.safetensors"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        # With a lock, the workers of a sweep compute it once. Without one, each computes the same numbers.
        with FileLock(path.with_suffix(".lock")) if locks.has_locks(path.parent) else nullcontext():
            try:
                return checkpoints.load(path)[0]
            except InputError:  # absent or damaged
                with _said_if_slow(f"computing the climatology of {identity['name']}; later runs load it"):
                    found = compute()
                unshared = path.with_suffix(f".{secrets.token_hex(8)}")
                checkpoints.save(unshared, found, {"model": identity["name"]})
                unshared.replace(path)
                return found
    except OSError as error:
        _say_uncached(path.parent, error.strerror)
        return compute()
