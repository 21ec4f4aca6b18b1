"""What a filter's settings mean for its run: the batch, the bounds, its config keys and its identity."""

import copy
import hashlib
import inspect
from collections.abc import Mapping

from torch import Tensor

from torchdarn.analysis.guard import Guard, bounds_by_name, guard_by_name, has_labels
from torchdarn.analysis.localization.layout import Layout, is_adaptive
from torchdarn.config import filters
from torchdarn.errors import InputError
from torchdarn.filters import declarations
from torchdarn.filters.contract import BoundFilter, Filter, given_settings, innermost, per_experiment, traits_of
from torchdarn.numerics import inputs, labels
from torchdarn.numerics.inputs import Setting
from torchdarn.numerics.limits import Limits

COMMON = tuple(declarations.all_settings(Filter))


def batch_sizes(filter: Filter) -> dict[str, int]:
    inner = batch_sizes(vars(filter)["inner"]) if traits_of(filter).wraps else {}
    return inner | {name: len(values) for name, values in per_experiment(filter).items()}


def real_settings(filter: Filter) -> dict[str, object]:
    """Those that may differ within a batch and need not be whole numbers, with their values."""
    own, keys = innermost(filter), config_keys(type(innermost(filter)), {})
    notes = declarations.all_settings(type(own))
    return {
        name: getattr(own, name, None) for name, each in keys.items() if each and "Sequence[int]" not in notes[name]
    }


def with_settings(filter: Filter, values: Mapping[str, object]) -> Filter:
    """A copy, in which the filter that has the common settings has these."""
    if not values:
        return filter
    copied = copy.copy(filter)
    if traits_of(filter).wraps:
        vars(copied).update(inner=with_settings(vars(filter)["inner"], values))
        vars(copied).update({name: values[name] for name in values.keys() & {"exact_noise"}})
    else:
        vars(copied).update(values, _given=given_settings(filter) | dict(values))
    return copied


def is_labelled(filter: Filter) -> bool:
    """Whether a setting with an entry for each variable has labels."""
    filter = innermost(filter)
    return has_labels(filter.guard) or labels.is_labelled(filter.transform)


def by_name(filter: Filter, names: labels.Names) -> Filter:
    """A copy whose labelled bounds, switches and covariance are in the order of the variables."""
    inner = innermost(filter)
    matched = copy.copy(inner)
    matched.transform = names.vector(inner.transform, "transform", fill=0)
    matched.guard = None if inner.guard is None else guard_by_name(inner.guard, names)
    # What it was given identifies a run in its folder.
    given = given_settings(inner)
    replaced = {"transform": matched.transform, "bounds": bounds_by_name(given.get("bounds"), names)}
    if isinstance(given.get("guard"), Guard):
        replaced["guard"] = guard_by_name(given["guard"], names)  # type: ignore[arg-type]
    vars(matched).update(_given={name: replaced.get(name, value) for name, value in given.items()})
    if inner is filter:
        return matched
    wrapper = copy.copy(filter)
    vars(wrapper).update(inner=matched)
    return wrapper


def hard_limits(filter: Filter, like: Tensor) -> Limits | None:
    """Its hard bounds, for an ensemble like this."""
    filter = innermost(filter)
    size, switches = like.shape[-1], inputs.as_tensor(filter.transform, "transform", like) != 0
    if filter.guard is None or not isinstance(filter.guard.bounds, list):
        if switches.any():
            raise InputError("transform needs bounds=(lower, upper), which say what each variable's range is")
        return None
    if any(side.shape not in ((), (size,)) for side in (*filter.guard.bounds, switches)):
        raise InputError(f"each of the bounds, and transform, must be one value or have shape [{size}]")
    lower, upper = (side.to(like).expand(size) for side in filter.guard.bounds)
    switches = switches & (lower.isfinite() | upper.isfinite())
    return Limits(lower, upper, switches if switches.any() else None)


def smoothing_half_width(filter: Filter, like: Tensor) -> Setting | str:
    """That of a smoother beside it."""
    half_width = innermost(filter).localization
    return 0.0 if is_adaptive(half_width) and like.shape[1] > like.shape[2] else half_width


def inner_class(name: object, wrapper: type[Filter]) -> type[Filter]:
    """The built-in filter of this name, to be wrapped; by default the ETKF."""
    names = [other for other in filters.listed() if other != traits_of(wrapper).name]
    if name is not None and name not in names:
        raise InputError(f"inner must be a filter such as ETKF(), or one of {', '.join(names)}; got {name!r}")
    return filters.listed()[str(name or "etkf")].load()


def config_keys(kind: type[Filter], given: Mapping[str, object]) -> dict[str, bool]:
    """The keys that it reads, with these `given`, and whether each may differ within a batch."""
    traits, declared = traits_of(kind), declarations.all_settings(kind)
    if traits.wraps:
        return config_keys(inner_class(given.get("inner"), kind), given) | {"inner": False, "beta": True}
    tapers = traits.localizes or declared.get("localization") != declarations.all_settings(Filter)["localization"]
    skipped = (*traits.not_in_configs, *traits.lacks, *["localization"] * (not tapers))
    return {name: "PerExperiment" in note for name, note in declared.items() if name not in skipped}


def settings_in_use(bound: BoundFilter, layout: Layout) -> dict[str, object]:
    """Its config keys, with the defaults as it has resolved them."""
    filter = innermost(bound.settings)
    used = {name: getattr(filter, name, None) for name in config_keys(type(filter), {})}
    if "guard" in used:
        used["guard"] = filter.guard is not None and filter.guard.widen
    if "bounds" in used:
        used["bounds"] = "off" if filter.guard is None or filter.guard.bounds is None else filter.guard.bounds
    if isinstance(used.get("localization"), str) and not is_adaptive(filter.localization):
        used |= {"localization": layout.automatic_half_width, "localization.kind": "auto"}
    return used | bound.resolved_defaults()


def code_digest(kind: type[Filter]) -> str:
    """It tells a run folder that the user has edited `update`."""
    try:
        source = inspect.getsource(inspect.unwrap(kind.update))
    except (OSError, TypeError):
        source = ""
    defaults = [getattr(kind, name, None) for name in declarations.attribute_settings(kind)]
    plain = [value for value in defaults if isinstance(value, int | float | str)]
    return hashlib.sha256(f"{source}{plain}".encode()).hexdigest()[:16]
