"""Compiled kernels on disk: the code that each depends on, and loading one without starting the compiler."""

import hashlib
import re
import warnings
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from numba.core import caching
from numba.core.runtime import rtsys

_ROOT = Path(__file__).parents[3]
_IMPORT = re.compile(r"^ *(?:from (torchdarn[\w.]*) import (\([^)]*\)|.*)|import (torchdarn[\w.]*))", re.MULTILINE)


@cache
def source(path: Path) -> str:
    """As it was at the import: a file may be edited while a run goes on."""
    return path.read_text("utf-8")


@cache
def _imported(path: Path) -> set[Path]:
    modules = set()
    for package, names, module in _IMPORT.findall(source(path)):
        modules |= {package or module, *(f"{package}.{name}" for name in re.findall(r"\w+", names))}
    files = {_ROOT / f"{module.replace('.', '/')}.py" for module in modules if module.islower()}
    return {file for file in files if file.is_file()}


def sources(path: Path) -> set[Path]:
    """The file, and those of torchdarn that it imports, directly or not."""
    found = {path}
    while more := set().union(*map(_imported, found)) - found:
        found |= more
    return found


@cache
def digest(path: Path) -> str:
    """Of all code that can end up in a kernel of this file. Numba itself watches only the file."""
    return hashlib.sha256("".join(sorted(map(source, sources(path)))).encode()).hexdigest()[:12]


class _Cache(caching.FunctionCache):
    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """Numba would first import all that it can compile, and SciPy. Machine code needs only the runtime."""
        rtsys.initialize(target_context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(sig, target_context)

    def save_overload(self, sig: Any, data: Any) -> None:
        super().save_overload(sig, data)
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


def cache_of(function: Any) -> Any:
    try:
        return _Cache(function)
    except RuntimeError:
        _say_uncached()
        return caching.NullCache()
