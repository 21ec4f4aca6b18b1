"""Filters from settings."""

from collections.abc import Callable
from typing import Any

import torchdarn
from torchdarn.config.checks import is_number
from torchdarn.config.schema import FILTERS, Settings
from torchdarn.covariance import Covariance
from torchdarn.errors import InputError
from torchdarn.filters.base import Filter
from torchdarn.filters.guard import Guard


def column(cells: list[Settings], key: str) -> Any:
    """The value that the experiments share, or the list of their numbers."""
    values = [settings[key] for settings in cells]
    return values if is_number(values[0]) and len(set(values)) > 1 else values[0]


def make_filter(
    cells: list[Settings], covariance: Callable[[bool], Covariance | None], name: str | None = None
) -> Filter:
    """`covariance(full)` gives the climatological B or its diagonal, if the run has one."""
    wrapped, name = name is not None, name or cells[0]["filter.name"]
    class_name, keys = FILTERS[name]
    options = {key: column(cells, f"filter.{key}") for key in keys if cells[0][f"filter.{key}"] is not None}
    if wrapped:
        options.pop("beta", None)  # that is the wrapper's
    if name == "inversion_rn":
        options["inner"] = make_filter(cells, covariance, options.get("inner", "etkf"))
    if name == "ietkf_rn_const":
        options["schedule"] = "constant"
    if "covariance" in keys:
        kind = options.get(
            "covariance", "hybrid" if name == "linear_rn" or "ensemble_weight" in options else "diagonal"
        )
        weight = {"diagonal": 0.0, "full": 0.0, "ensemble": 1.0, "hybrid": options.get("ensemble_weight", 0.5)}[kind]
        if options.setdefault("ensemble_weight", weight) != weight:
            raise InputError(f"filter.ensemble_weight needs filter.covariance=hybrid, not {kind}")
        options["covariance"] = covariance(kind in ("full", "hybrid"))
    widen, bounds = options.pop("guard", name == "guarded_map"), options.pop("bounds", None)
    if widen or bounds is not None or name == "guarded_map":
        options["guard"] = Guard(covariance=covariance(False), bounds="auto" if bounds is None else bounds, widen=widen)
    return getattr(torchdarn, class_name)(**options)
