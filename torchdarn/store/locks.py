"""Keeping two processes out of one folder, also on file systems without flock, as some clusters have."""

import errno
import json
import os
import socket
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from torchdarn.errors import InputError

_UNSUPPORTED = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP, errno.EINVAL)


def has_locks(folder: Path) -> bool:
    """Whether the folder's file system can lock a file. filelock would take a failure for a lock that is held."""
    if sys.platform == "win32":
        return True
    import fcntl

    with tempfile.TemporaryFile(dir=folder) as probe:
        try:
            fcntl.flock(probe, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            return error.errno not in _UNSUPPORTED
    return True


@contextmanager
def exclusive(folder: Path) -> Iterator[None]:
    """Hold the folder for this process, or refuse at once if another process holds it."""
    if not has_locks(folder):
        # A multirun finds its working jobs by the open `.lock`.
        with _claimed(folder), (folder / ".lock").open("ab"):
            yield
        return
    held = FileLock(folder / ".lock")
    try:
        held.acquire(timeout=0)
    except Timeout:
        raise InputError(f"{folder} is in use by another torchdarn process") from None
    try:
        yield
    finally:
        held.release()


@contextmanager
def _claimed(folder: Path) -> Iterator[None]:
    """Hold the folder by a file that names this process. Unlike a lock, that file outlives a process that is killed."""
    claim = folder / ".in-use"
    if _is_abandoned(claim):
        claim.unlink(missing_ok=True)
    try:
        file = claim.open("x", encoding="utf-8")
    except FileExistsError:
        raise InputError(
            f"{folder} is in use by another torchdarn process, or by one that was killed: its file system has no "
            f"locks to tell which. If the process named in {claim} has ended, delete that file"
        ) from None
    try:
        with file:
            json.dump({"host": socket.gethostname(), "process": os.getpid()}, file)
        yield
    finally:
        claim.unlink(missing_ok=True)


def _is_abandoned(claim: Path) -> bool:
    """Whether the process that made the claim has ended. That can be seen only on its own machine."""
    import psutil

    try:
        holder = json.loads(claim.read_text(encoding="utf-8"))
        return holder["host"] == socket.gethostname() and not psutil.pid_exists(holder["process"])
    except (OSError, ValueError, KeyError, TypeError):
        return False
