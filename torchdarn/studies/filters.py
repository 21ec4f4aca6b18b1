"""Filters from settings, and the settings that a filter ends up with."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

import torchdarn
from torchdarn.config.checks import is_number
from torchdarn.config.schema import FILTERS, Settings
from torchdarn.errors import InputError
from torchdarn.numerics.covariance import Covariance
from torchdarn.updates.base import Filter
from torchdarn.updates.guard import Guard


def column(cells: list[Settings], key: str) -> Any:
    """The value that the experiments share, or the list of their numbers."""
    values = [settings[key] for settings in cells]
    return values if is_number(values[0]) and len(set(values)) > 1 else values[0]


def _covariance_kind(name: str, settings: Settings) -> str:
    hybrid = name == "linear_rn" or settings["filter.ensemble_weight"] is not None
    return settings["filter.covariance"] or ("hybrid" if hybrid else "diagonal")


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
        kind = _covariance_kind(name, cells[0])
        weight = {"diagonal": 0.0, "full": 0.0, "ensemble": 1.0, "hybrid": options.get("ensemble_weight", 0.5)}[kind]
        if options.setdefault("ensemble_weight", weight) != weight:
            raise InputError(f"filter.ensemble_weight needs filter.covariance=hybrid, not {kind}")
        options["covariance"] = covariance(kind in ("full", "hybrid"))
    widen, bounds = options.pop("guard", name == "guarded_map"), options.pop("bounds", None)
    if widen or bounds is not None or name == "guarded_map":
        options["guard"] = Guard(covariance=covariance(False), bounds="auto" if bounds is None else bounds, widen=widen)
    return getattr(torchdarn, class_name)(**options)


def settings_in_use(bound: Filter, settings: Settings, name: str | None = None) -> Settings:
    """The `filter.*` keys that a cell's filter reads, with the defaults as the bound filter has resolved them."""
    name = name or settings["filter.name"]
    used = {}
    for key in FILTERS[name][1]:
        value = getattr(bound, key, settings[f"filter.{key}"])
        used[key] = settings[f"filter.{key}"] if isinstance(value, Tensor) else value  # a tensor holds all cells'
    if "guard" in used:
        used["guard"] = bound.guard is not None and bound.guard.widen
        used["bounds"] = "off" if bound.guard is None or bound.guard.bounds is None else used["bounds"] or "auto"
    if "covariance" in used:
        used["covariance"] = _covariance_kind(name, settings)
    if used.get("localization") == "auto":
        used |= {"localization": bound._context.layout.automatic_half_width, "localization.kind": "auto"}
    if isinstance(bound, torchdarn.GuardedMAP):
        used |= {"jacobian": bound._map.jacobian, "rotate": "auto" if bound._stirs else bound.rotate}
    inner = {}
    if isinstance(bound, torchdarn.InversionRN):
        used["inner"] = settings["filter.inner"] or "etkf"
        inner = settings_in_use(bound.inner, settings, used["inner"])
    return inner | {f"filter.{key}": value for key, value in (used | {"name": name}).items()}
