"""The settings that a filter's class declares, read from its constructors and its attributes."""

import inspect
import math
from functools import cache

import torch
from torch import Tensor

from torchdarn.numerics import inputs

_CONTRACT = "torchdarn.filters.contract"


def _is_the_base(kind: type) -> bool:
    """By name, since `Filter` imports this."""
    return (kind.__module__, kind.__qualname__) == (_CONTRACT, "Filter")


def is_built_in(defined: object) -> bool:
    """Of a class, an instance or a method."""
    return defined.__module__.startswith("torchdarn.filters.") and defined.__module__ != _CONTRACT


@cache
def attribute_settings(kind: type) -> dict[str, str]:
    """A user's settings, with their annotations: the annotated attributes of the class."""
    own = [base for base in reversed(kind.__mro__) if not is_built_in(base)]
    found = {name: str(note) for base in own for name, note in inspect.get_annotations(base).items()}
    return {name: note for name, note in found.items() if name[0] != "_" and "ClassVar" not in note}


@cache
def all_settings(kind: type) -> dict[str, str]:
    """With those that the constructors take, as far as each hands on what it does not know."""
    found = dict(attribute_settings(kind))
    for base in kind.__mro__:
        if "__init__" in vars(base):
            own = list(inspect.signature(vars(base)["__init__"]).parameters.values())[1:]
            named = [one for one in own if one.kind not in (one.VAR_KEYWORD, one.VAR_POSITIONAL)]
            found = {one.name: str(one.annotation) for one in named} | found
            if _is_the_base(base) or not any(one.kind == one.VAR_KEYWORD for one in own):
                break
    return found


def per_experiment(filter: object, notes: dict[str, str]) -> dict[str, Tensor]:
    """Those of the settings in `notes` that have a value for each experiment."""
    values = {name: getattr(filter, name, None) for name, note in notes.items() if "PerExperiment" in note}
    listed = {name: own for name, own in values.items() if not isinstance(own, int | float | str | None)}
    return {
        name: torch.as_tensor(inputs.setting(own, name, -math.inf), dtype=torch.float64).reshape(-1)
        for name, own in listed.items()
    }
