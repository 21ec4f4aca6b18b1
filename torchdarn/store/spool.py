"""Append-only arrays of float64 on disk.

A NetCDF file does not survive a killed writer. These do: a resumed run cuts them back to the lengths in its checkpoint.
"""

import glob
import math
import os
import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import unquote

import numpy as np

from torchdarn.errors import InputError

_BLOCK_ROWS = 1024  # fixed, so that sums over blocks do not depend on the batch
_ESCAPED = "%"  # begins the name of a file in which the array's name is escaped
_FORBIDDEN = re.compile(r'[<>:"/\\|?*@\x00-\x1f]')  # by Windows, or by our own use of @


def _folded(name: str) -> str:
    """Names that share a file on macOS or Windows are equal in this form."""
    return unicodedata.normalize("NFKD", name.upper().casefold())


def _escaped(name: str) -> str:
    """A form of the name that no file system refuses, or takes for another name.

    >>> _escaped("series.K:1")
    '%series.%4b%3a1'
    """
    return _ESCAPED + re.sub(r"[^a-z0-9_.]+", lambda match: "%" + match[0].encode().hex("%"), name)


def _array_name(path: Path) -> str:
    stem = path.name.partition("@")[0]
    return unquote(stem.removeprefix(_ESCAPED)) if stem.startswith(_ESCAPED) else stem


class Spool:
    """An array's file is named `<name>@<shape of a row>`. Rows that were never written read as NaN.

    The name is escaped if some system would refuse it, or would take it for that of another array.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._stems: dict[str, str] = {}  # the files' names up to the @, by the arrays' names
        if not folder.exists():
            folder.mkdir(parents=True, exist_ok=True)

    def _files(self) -> dict[str, Path]:
        paths = sorted(self.folder.glob("*@*"), key=lambda path: f"{_array_name(path)}@")
        return {_array_name(path): path for path in paths}

    def _stem(self, name: str) -> str:
        """The name of the array's file up to the @. An array that has a file keeps it."""
        if name not in self._stems:
            self._stems = {known: path.name.partition("@")[0] for known, path in self._files().items()}
        if name not in self._stems:
            is_unsafe = _FORBIDDEN.search(name) or _folded(name) in map(_folded, self._stems)
            return _escaped(name) if is_unsafe else name
        return self._stems[name]

    def write(self, name: str, first_row: int, values: np.ndarray) -> None:
        path = self.folder / f"{self._stem(name)}@{'x'.join(map(str, values.shape[1:]))}"
        try:
            with path.open("r+b" if path.exists() else "wb") as file:
                gap = first_row * math.prod(values.shape[1:]) - file.seek(0, os.SEEK_END) // 8
                file.seek(8 * min(gap, 0), os.SEEK_CUR)  # a smoother revises its last rows when a run is extended
                file.write(np.full(max(gap, 0), np.nan).tobytes() + values.astype("<f8", copy=False).tobytes())
        except OSError as error:
            raise OSError(error.errno, error.strerror, str(path)) from error

    def flush(self) -> dict[str, int]:
        """Put everything on the disk, and return the files' lengths."""
        for path in self._files().values():
            with path.open("rb+") as file:
                os.fsync(file.fileno())
        return {path.name: path.stat().st_size for path in self._files().values()}

    def cut_back(self, lengths: dict[str, int]) -> None:
        for name, length in lengths.items():
            path = self.folder / name
            if not path.exists() or path.stat().st_size < length:
                raise InputError(f"{path} is shorter than its checkpoint says. Delete {self.folder} to run it again")
        for path in self._files().values():
            if path.name in lengths:
                os.truncate(path, lengths[path.name])
            else:
                path.unlink()
        self._stems = {}

    def names(self, kind: str) -> list[str]:
        return [name.removeprefix(f"{kind}.") for name in self._files() if name.startswith(f"{kind}.")]

    def read(self, name: str, start: int = 0, stop: int | None = None) -> np.ndarray:
        (path,) = self.folder.glob(f"{glob.escape(self._stem(name))}@*")
        shape = [int(size) for size in path.name.partition("@")[2].split("x") if size]
        width = math.prod(shape)
        stop = path.stat().st_size // (8 * width) if stop is None else stop
        values = np.full((stop - start) * width, np.nan)
        found = np.fromfile(path, "<f8", count=len(values), offset=min(8 * start * width, path.stat().st_size))
        values[: len(found)] = found
        return values.reshape(stop - start, *shape)

    def blocks(self, kind: str, start: int, stop: int) -> Iterator[tuple[int, dict[str, np.ndarray]]]:
        names = self.names(kind)
        for first in range(start, stop, _BLOCK_ROWS):
            yield first, {name: self.read(f"{kind}.{name}", first, min(first + _BLOCK_ROWS, stop)) for name in names}
