"""Plain arrays of numbers: ensembles, means, covariances and coordinates."""

import os
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np

from torchdarn.errors import InputError
from torchdarn.files import limits
from torchdarn.files.source import Place, identify_file, quote_all
from torchdarn.files.text.grid import read_grid


def read_array(path: str | os.PathLike[str], what: str, *, allow_nan: bool = False) -> np.ndarray:
    """The float64 array in a .npy, CSV, TSV or NetCDF file; from text it is always 2-D. `what` names the setting."""
    return read_named_array(path, what, allow_nan=allow_nan)[0]


def read_named_array(
    path: str | os.PathLike[str], what: str, *, allow_nan: bool = False
) -> tuple[np.ndarray, list[str] | None]:
    """As `read_array`, with the names along the last axis if the file has any."""
    with identify_file(path, what) as (file, format):
        if format == "netcdf":
            return _read_netcdf(file, allow_nan)
        array, names, place = read_grid(file, allow_nan) if format == "text" else _read_npy(file)
        _check_finite(array, place, allow_nan)
        return array, names


def read_labelled_members(path: Path, what: str, dimensions: tuple[str, ...]) -> Any:
    """A NetCDF file's variables along one of these dimensions, through xarray. None for a plain [member, state]."""
    with identify_file(path, what) as (file, format):
        if format != "netcdf":
            return None
        from torchdarn.files.netcdf import contents

        with contents.open_dataset(file) as dataset:
            found = [
                one
                for one in contents.data_variables(dataset)
                if any(own.lower() in dimensions for own in one.dimensions)
            ]
            if not found or (len(found) == 1 and found[0].ndim == 2 and found[0].dimensions[0].lower() in dimensions):
                return None
            limits.check_shape([sum(one.size for one in found)])
            numbers = {one.name: contents.read_numbers(one) for one in found}  # with valid ranges, as xarray's are not
        import xarray

        with xarray.open_dataset(file, engine="netcdf4", decode_times=False, decode_timedelta=False) as data:
            others = [name for name in data.data_vars if name not in numbers]  # such as latitudes, or a grid mapping
            members = data.set_coords(others)[list(numbers)].copy(data=numbers).load()
        return members if len(numbers) > 1 else members[next(iter(numbers))]


def _check_finite(array: np.ndarray, place: Place, allow_nan: bool) -> None:
    bad = np.isinf(array) if allow_nan else ~np.isfinite(array)
    if bad.any():
        index = int(bad.argmax())
        problem = "missing" if np.isnan(array.flat[index]) else "not finite"
        raise InputError(f"{place(index)}: the value is {problem}; put a number there")


def _read_npy(file: Path) -> tuple[np.ndarray, None, Place]:
    try:
        stored = np.load(file, mmap_mode="r", allow_pickle=False)  # mapped, so that its size is checked first
    except (ValueError, EOFError, OverflowError, SyntaxError, TokenError) as error:
        raise InputError(f"not a whole .npy file of plain numbers ({error}); save it again with numpy.save") from None
    if stored.dtype.kind not in "iuf" or not stored.size:
        raise InputError(f"the array must hold real numbers, but is {stored.dtype} of shape {list(stored.shape)}")
    limits.check_shape(stored.shape)
    array = np.array(stored, dtype=np.float64, order="C")
    return array, None, lambda index: f"index {[int(at) for at in np.unravel_index(index, array.shape)]}"


def _read_netcdf(file: Path, allow_nan: bool) -> tuple[np.ndarray, list[str] | None]:
    from torchdarn.files.netcdf import contents

    with contents.open_dataset(file) as dataset:
        found = contents.data_variables(dataset)
        if len(found) != 1:
            raise InputError(f"one data variable is needed, but there are {quote_all(v.name for v in found) or 'none'}")
        array = contents.read_numbers(found[0])
        _check_finite(array, contents.place_in(found[0]), allow_nan)  # first: names take far more memory than numbers
        return array, contents.dimension_labels(dataset, found[0].dimensions[-1]) if array.ndim else None
