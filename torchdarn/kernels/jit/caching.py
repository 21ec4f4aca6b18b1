"""Compiled kernels on disk: the code that each depends on, and loading one without starting the compiler."""

import hashlib
import re
import sys
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path

from numba.core import caching
from numba.core.base import BaseContext
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys

_ROOT = Path(__file__).parents[3]
_KERNELS = Path(__file__).parents[1]
_IMPORT = re.compile(r"^ *(?:from (torchdarn[\w.]*) import (\([^)]*\)|.*)|import (torchdarn[\w.]*))", re.MULTILINE)
_noted: set[str] = set()


@cache
def source(path: Path) -> str:
    """As it was at the import: a file may be edited while a run goes on."""
    return path.read_text("utf-8")


@cache
def _files_imported_by(path: Path) -> set[Path]:
    modules = set()
    for package, names, module in _IMPORT.findall(source(path)):
        modules |= {package or module, *(f"{package}.{name}" for name in re.findall(r"\w+", names))}
    files = {_ROOT / f"{module.replace('.', '/')}.py" for module in modules if module.islower()}
    return {file for file in files if file.is_file()}


def sources(path: Path) -> set[Path]:
    """The file, the files of `kernels` that it imports, directly or not, and what those import themselves.

    A kernel takes only constants from the torch code, and from the file that defines them.
    """
    found = {path}
    while (
        more := set().union(*(_files_imported_by(own) for own in found if own == path or _KERNELS in own.parents))
        - found
    ):
        found |= more
    return found


@cache
def digest(path: Path) -> str:
    """Of all code that can end up in a kernel of this file. Numba itself watches only the file."""
    return hashlib.sha256("".join(sorted(map(source, sources(path)))).encode()).hexdigest()[:12]


def has_kernels(path: Path, beside: str) -> bool:
    """Whether any kernel of this file is cached, given the folder of another file's."""
    folder = Path(beside)
    folders = folder.parents[1].glob("*/__pycache__") if folder.name == "__pycache__" else folder.parent.iterdir()
    return any(any(own.glob(f"{path.stem}.*_{digest(path)}-*.nbi")) for own in folders)


def _note(kind: str, text: str) -> None:
    if kind not in _noted:
        _noted.add(kind)
        print(f"note: {text}", file=sys.stderr)


class _CheckedFiles(caching.IndexDataCacheFile):
    """Machine code with its key and a checksum: damaged code, or another CPU's, would crash the process."""

    def save(self, key: object, data: object) -> None:
        super().save(key, {"made for": (self._version, key), "code": data})

    def load(self, key: object) -> object:
        """The code for this key, or None. Two nodes that save at once can leave the index pointing to the other's."""
        stored = super().load(key)
        if isinstance(stored, dict) and stored["made for"] == (self._version, key):
            return stored["code"]
        return None

    def _save_data(self, name: str, data: object) -> None:
        content = self._dump(data)
        with self._open_for_write(self._data_path(name)) as file:
            file.write(content + hashlib.sha256(content).digest())

    def _load_data(self, name: str) -> object:
        content = Path(self._data_path(name)).read_bytes()
        if hashlib.sha256(content[:-32]).digest() != content[-32:]:
            raise ValueError("its checksum does not match")
        return super()._load_data(name)


class _Cache(caching.FunctionCache):
    def __init__(self, function: Callable[..., object]) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = _CheckedFiles(self.cache_path, self._impl.filename_base, stamp)

    def load_overload(self, sig: object, target_context: BaseContext) -> CompileResult | None:
        """Numba would first import all that it can compile, and SciPy. Machine code needs only the runtime."""
        rtsys.initialize(target_context)
        try:
            return self._load_overload(sig, target_context)
        except Exception:  # a damaged file may raise anything
            _note("damaged", f"the cache of kernels in {self.cache_path} is damaged, and is made again")
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: object, data: CompileResult) -> None:
        try:
            super().save_overload(sig, data)
        except Exception as error:  # a full disk, or a damaged index that could not be replaced
            reason = getattr(error, "strerror", None) or error
            _note("unsaved", f"kernels cannot be cached in {self.cache_path} ({reason}); set NUMBA_CACHE_DIR")
            return
        path = Path(self._py_func.__code__.co_filename)
        for file in Path(self.cache_path).glob(f"{path.stem}.*_{'[0-9a-f]' * 12}-*.nb[ic]"):
            if digest(path) not in file.name:  # of code that is no more
                with suppress(OSError):
                    file.unlink()


@cache
def _say_uncached() -> None:
    warnings.warn(
        "no folder can be written to cache the kernels in, so each run compiles them again. Set NUMBA_CACHE_DIR",
        stacklevel=1,
    )


def cache_of(function: Callable[..., object]) -> caching.FunctionCache | caching.NullCache:
    try:
        return _Cache(function)
    except RuntimeError:
        _say_uncached()
        return caching.NullCache()
