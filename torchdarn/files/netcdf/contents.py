"""Numbers and labels out of a NetCDF file.

netCDF4 is used directly: unlike xarray, it also masks default fill values and those outside the valid range.
"""

import itertools
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from netCDF4 import Dataset, Variable

from torchdarn.errors import InputError
from torchdarn.files import limits
from torchdarn.files.source import Place, quote
from torchdarn.process.warning_filters import catch_warnings

_VALUES_AT_ONCE = 2**20  # unpacking and masking make several copies
_CHUNKS_AT_ONCE = 1024  # HDF5 takes kilobytes for each chunk that a read touches, however small the chunk


@contextmanager
def open_dataset(file: Path) -> Iterator[Dataset]:
    try:
        with Dataset(file) as dataset:
            if dataset.data_model.startswith("NETCDF3"):
                _check_whole(dataset, file.stat().st_size)
            yield dataset
    except (OSError, RuntimeError, UnicodeError) as error:
        raise InputError(f"cannot be read as NetCDF; it may be damaged or cut off ({error})") from None


def _check_whole(dataset: Dataset, size: int) -> None:
    """The library reads zeros past the end of a classic file, so its length is worked out from the header."""
    count = 8 if dataset.data_model == "NETCDF3_64BIT_DATA" else 4
    offset = 4 if dataset.data_model == "NETCDF3_CLASSIC" else 8

    def field(content: object) -> int:
        length = len(content) if isinstance(content, str | bytes) else np.asarray(content).nbytes
        return count + length + -length % 4

    def attributes(owner: Dataset | Variable) -> int:
        return 4 + count + sum(field(name) + 4 + field(owner.getncattr(name)) for name in owner.ncattrs())

    needed = 4 + count + 2 * (4 + count) + attributes(dataset) + sum(field(name) + count for name in dataset.dimensions)
    for name, variable in dataset.variables.items():
        needed += field(name) + count * (2 + variable.ndim) + attributes(variable) + 4 + offset
        needed += int(variable.size) * variable.dtype.itemsize
    if size < needed:
        raise InputError(f"the file is cut off: it has {size:,} of at least {needed:,} bytes; copy or write it again")


def attribute(owner: Dataset | Variable, name: str) -> str:
    return str(owner.getncattr(name)) if name in owner.ncattrs() else ""


def is_numeric(variable: Variable) -> bool:
    return isinstance(variable.datatype, np.dtype) and variable.datatype.kind in "iuf"


def data_variables(dataset: Dataset) -> list[Variable]:
    """The numeric variables that do not just describe others."""
    links = ("coordinates", "bounds", "climatology", "grid_mapping", "ancillary_variables")
    owners: list[Dataset | Variable] = [dataset, *dataset.variables.values()]
    described = {name for owner in owners for link in links for name in attribute(owner, link).split()}
    described.update(dataset.dimensions)
    return [variable for name, variable in dataset.variables.items() if name not in described and is_numeric(variable)]


def place_in(variable: Variable) -> Place:
    name, dimensions, shape = variable.name, variable.dimensions, variable.shape

    def place(index: int) -> str:
        indices = zip(dimensions, np.unravel_index(index, shape), strict=True)
        return f"{name}[{', '.join(f'{dimension}={at}' for dimension, at in indices)}]"

    return place


def _block_shape(variable: Variable) -> list[int]:
    """How much to read at once."""
    chunk_shape = variable.chunking()
    if not isinstance(chunk_shape, list):
        return [max(1, length) for length in variable.shape]
    shape: list[int] = []
    chunks_left = max(1, min(_CHUNKS_AT_ONCE, _VALUES_AT_ONCE // math.prod(chunk_shape)))
    for length, chunk in zip(reversed(variable.shape), reversed(chunk_shape), strict=True):
        chunks = max(1, min(chunks_left, -(-length // chunk)))
        shape.insert(0, chunks * chunk)
        chunks_left //= chunks
    return shape


def _blocks(variable: Variable) -> Iterator[tuple[slice, ...]]:
    sizes = _block_shape(variable)
    for corner in itertools.product(*map(range, itertools.repeat(0), variable.shape, sizes)):
        yield tuple(slice(first, first + size) for first, size in zip(corner, sizes, strict=True))


def read_numbers(variable: Variable) -> np.ndarray:
    """Unpacked float64, NaN where the file marks a value as missing."""
    limits.check_shape(variable.shape)
    if not variable.size:
        raise InputError(f"the variable {quote(variable.name)} is empty")
    numbers = np.empty(variable.shape)
    with catch_warnings():
        warnings.simplefilter("error", UserWarning)  # how the library says that it skips an attribute
        try:
            for block in _blocks(variable):
                numbers[block] = np.ma.filled(np.ma.asarray(variable[block or ...]).astype(np.float64), np.nan)
        except (UserWarning, TypeError, ValueError) as error:
            reason = " ".join(str(error).split())
            raise InputError(f"the attributes of {quote(variable.name)} do not fit it ({reason}); mend them") from None
    return numbers


def read_labels(variable: Variable) -> list[str]:
    limits.check_shape(variable.shape)
    labels: list[object] = []
    size = _block_shape(variable)[0]
    for first in range(0, len(variable), size):
        block = np.ma.getdata(variable[first : first + size])
        labels.extend(map(b"".join, block) if block.ndim == 2 else block)
    return [(label.decode() if isinstance(label, bytes) else str(label)).strip() for label in labels]


def dimension_labels(dataset: Dataset, dimension: str) -> list[str] | None:
    """The dimension's coordinate, or else the one text variable along it."""
    along = [
        variable
        for variable in dataset.variables.values()
        if variable.dimensions[:1] == (dimension,) and variable.ndim <= 1 + (variable.dtype == "S1")
    ]
    found = (
        [variable for variable in along if variable.name == dimension]
        or [variable for variable in along if attribute(variable, "cf_role") == "timeseries_id"]
        or [variable for variable in along if variable.dtype in (str, "S1")]
    )
    return read_labels(found[0]) if len(found) == 1 else None
