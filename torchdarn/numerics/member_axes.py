"""Which dimensions of an xarray ensemble hold its members and its experiments."""

from collections.abc import Hashable
from typing import Any

from torchdarn.errors import InputError
from torchdarn.numerics import cf

MEMBERS = (
    *("member", "realization", "ensemble", "number"),
    *("members", "member_id", "realisation", "realizations", "ensemble_member", "ens_member", "ens"),
)
EXPERIMENTS = ("experiment", "batch", "repeat", "run")
_STATES = ("state", "states", "variable", "variables", "dim_2")


def _only(found: list[Hashable], plainest: str) -> Hashable | None:
    """The one dimension that was found. Among several, only the plainest name settles it."""
    for name in found:
        if len(found) == 1 or str(name).lower() == plainest:
            return name
    if found:
        raise InputError(
            f"the {plainest}s could lie along {' or '.join(map(str, found))}; say which with "
            f".rename({found[0]}={plainest!r}), or join them with .stack({plainest}={found})"
        )
    return None


def named_members(value: Any) -> Hashable | None:
    """The dimension whose name, or whose standard name, is that of members."""
    found = [
        name
        for name in value.dims
        if str(name).lower() in MEMBERS or value[name].attrs.get("standard_name") == "realization"
    ]
    longer = [name for name in found if value.sizes[name] > 1]
    return _only(longer or found, "member")


def named_experiments(value: Any) -> Hashable | None:
    return _only([name for name in value.dims if str(name).lower() in EXPERIMENTS], "experiment")


def _spatial_dimensions(value: Any) -> set[Hashable]:
    coordinates = [value[name] for name in (*value.dims, *value.coords)]
    spatial = [one for one in coordinates if cf.role_of(one) in (*cf.HORIZONTAL, cf.VERTICAL)]
    return {dimension for coordinate in spatial for dimension in coordinate.dims}


def _is_in_plain_order(value: Any, spatial: set[Hashable]) -> bool:
    """Whether an array can only be `[member, state]` or `[batch, member, state]`."""
    if hasattr(value, "data_vars") or value.ndim > 3 or not spatial.isdisjoint(value.dims[:-1]):
        return False
    first, *_, last = value.dims
    is_a_list = str(last).lower() in _STATES or value[last].dtype.kind in "UOT"
    return value.ndim == 2 or is_a_list or (str(first).lower() in EXPERIMENTS and value.dims[1] not in ("x", "y"))


def leading_dimensions(value: Any, name: str) -> list[Hashable]:
    """The dimension of the experiments, if there is one, and then that of the members."""
    member = named_members(value)
    if member is not None:
        experiment = named_experiments(value)
        return [member] if experiment is None else [experiment, member]
    spatial = _spatial_dimensions(value)
    if _is_in_plain_order(value, spatial):
        return list(value.dims[:-1])
    likely = next((dimension for dimension in value.dims if dimension not in spatial), None)
    if likely is None:
        way_on = "join several such fields with xarray.concat(fields, 'member')"
    else:
        way_on = f"rename the members' dimension, as in .rename({likely}='member')"
    raise InputError(f"{name} has the dimensions {', '.join(map(str, value.dims))}, and none is named member; {way_on}")


def refuse_unless_flat(value: Any, name: str) -> None:
    """For a caller that takes only `[member, state]` or `[batch, member, state]`, and reads an xarray by position."""
    if not hasattr(value, "coords") or len(value.dims) < 2:
        return
    *leading, _ = value.dims
    is_in_order = leading_dimensions(value, name)[-1] == leading[-1] and _spatial_dimensions(value).isdisjoint(leading)
    if hasattr(value, "data_vars") or not is_in_order:
        raise InputError(
            f"{name} has the dimensions {', '.join(map(str, value.dims))}, and must be [member, state] here; "
            "join a field's dimensions with .stack(state=[...]), and put the members before them"
        )
