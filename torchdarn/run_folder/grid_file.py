"""`grid.nc`: the fields of a run from Python, as masks, so that another process can go on from its folder."""

import json
import re
from pathlib import Path
from typing import TYPE_CHECKING

from torchdarn.errors import InputError
from torchdarn.numerics import cf
from torchdarn.numerics.fields import Field, Fields
from torchdarn.reporting import netcdf
from torchdarn.store import storage

if TYPE_CHECKING:
    import xarray

_NAME = "grid.nc"


def check_names(fields: Fields) -> None:
    """Before the run, since NetCDF would refuse them only at its end."""
    for grid in (own.grid for own in (*fields.fields, *fields.parameters)):
        for name in (grid.name, *grid.dims, *grid.coords):
            if not re.fullmatch(r"[\w\x80-\U0010ffff][^/\x00-\x1f\x7f]*(?<! )", str(name)):
                raise InputError(f"logdir stores fields as NetCDF, which does not allow the name {name!r}; rename it")


def _mask_of(field: Field) -> "xarray.DataArray":
    """The field's grid in a form that NetCDF can hold, which has no stacked index."""
    grid = field.grid
    stacked = cf.stacked_dimensions(grid)
    mask = grid.reset_index(list(stacked)).astype("int8").drop_encoding().copy()
    mask.attrs = {key: str(grid.attrs[key]) for key in grid.attrs.keys() & {"units", "long_name", "standard_name"}}
    # Under their own names xarray would act on these.
    mask.attrs |= {f"field_{key}": cf.link(grid, key) for key in cf.LINKS if cf.link(grid, key)}
    if stacked:
        mask.attrs["stacked"] = json.dumps(stacked)
    for coordinate in mask.coords.values():
        coordinate.attrs = netcdf.storable(coordinate.attrs)
    return mask


def _grid_of(mask: "xarray.DataArray") -> "xarray.DataArray":
    grid = mask.astype(bool).drop_encoding()
    stacked = json.loads(grid.attrs.pop("stacked", "{}"))
    grid.attrs = {key.removeprefix("field_"): value for key, value in grid.attrs.items()}
    return grid.set_index(stacked) if stacked else grid


def write_grid(folder: Path, fields: Fields) -> None:
    import xarray

    masks = {str(field.name): _mask_of(field) for field in (*fields.fields, *fields.parameters)}
    facts: dict[str, object] = {
        "format": storage.FORMAT,
        "fields": len(fields.fields),
        "is_dataset": int(fields.is_dataset),
        "is_list": int(fields.is_list),
    }
    # A lone array may be named like one of its coordinates, which a Dataset does not allow.
    name = str(fields.fields[0].name)
    if not fields.is_dataset and name in fields.fields[0].coordinate_names:
        facts["name"] = name
        masks = {f"{name}_mask": masks[name]}
    with storage.atomic(folder / _NAME) as partial:
        xarray.Dataset(masks, attrs=facts).to_netcdf(partial, engine="netcdf4")


def read_grid(folder: Path) -> Fields | None:
    if not (path := folder / _NAME).exists():
        return None
    import xarray

    try:
        data = xarray.load_dataset(path, engine="netcdf4", decode_times=False, decode_timedelta=False)
    except (OSError, ValueError) as error:
        raise InputError(f"{path} cannot be read: {error}") from None
    storage.check_format(data.attrs.get("format"), path)
    fields: list[Field] = []
    for name, mask in data.data_vars.items():
        grid = _grid_of(mask).rename(data.attrs.get("name", name))
        fields.append(Field(grid, fields[-1].places.stop if fields else 0))
    count = data.attrs["fields"]
    is_list = bool(data.attrs.get("is_list"))
    return Fields(fields[:count], fields[count:], bool(data.attrs["is_dataset"]), is_list)
