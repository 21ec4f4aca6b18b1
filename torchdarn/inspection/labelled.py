"""The parts of an object of pandas or xarray: its values and its labels. Its other insides vary with use."""

from typing import Any

_KNOWN = {
    "pandas": ("DataFrame", "Series", "Index", "RangeIndex", "DatetimeIndex", "TimedeltaIndex", "MultiIndex"),
    "xarray": ("Dataset", "DataArray", "Variable", "IndexVariable"),
}
_LABELS = ("index", "columns", "names", "name", "attrs", "encoding", "dims", "freqstr")


def is_labelled(value: object) -> bool:
    kind = type(value)
    return kind.__name__ in _KNOWN.get(kind.__module__.partition(".")[0], ())


def count_values(value: Any) -> int:
    """Of those that it holds itself, and not in its columns or variables."""
    return 0 if type(value).__name__ in ("DataFrame", "Dataset") else value.size


def parts_of(value: Any) -> dict[str, Any]:
    kind = type(value)
    # Asked of the class, since a column or a variable is an attribute of the object too.
    parts = {key: getattr(value, key) for key in _LABELS if hasattr(kind, key)}
    if "names" in parts:
        parts["names"] = list(parts["names"])
    if kind.__name__ == "Dataset":
        parts |= {"dims": None, "variables": dict(value.variables), "coords": list(value.coords)}
    elif kind.__name__ == "DataFrame":
        parts["values"] = [column for _, column in value.items()]
    else:
        values = value.to_numpy("datetime64[ns]") if getattr(value.dtype, "tz", None) else value.to_numpy()
        parts |= {"values": values, "dtype": str(value.dtype)}
        if hasattr(value.dtype, "categories"):
            parts["categories"] = value.dtype.categories
    if kind.__name__ == "DataArray":
        parts["coords"] = dict(value.coords.variables)
    added = {key: entry for key, entry in getattr(value, "__dict__", {}).items() if not key.startswith("_")}
    return parts | {key: entry for key, entry in added.items() if key not in ("str", "dt", "cat", "plot")}
