"""Errors that come with the values, as standard deviations or variances."""

import re
from collections.abc import Sequence

import numpy as np

from torchdarn.errors import InputError
from torchdarn.files.names import role, without_unit
from torchdarn.files.source import OptionNeeded, Place, quote, quote_all

_KINDS = {
    "variance": "variance|var",
    "std": "std|sd|stdev|stddev|std dev|sigma|stderr|standard deviation|standard error",
    "unstated": "errors?|err|uncertainty|unc",
}
_SUFFIX = re.compile(rf"(?:[ _.-]+(?:{'|'.join(_KINDS.values()).replace(' ', '[ _]')}))+$", re.IGNORECASE)


def named_kind(name: str) -> str | None:
    """What kind of error a name speaks of, if any."""
    return next((kind for kind, words in _KINDS.items() if re.search(rf"\b({words})\b", role(name))), None)


def is_bare_error(name: str) -> bool:
    """Whether a name such as `unc` does not say whose error it is."""
    return bool(_SUFFIX.fullmatch(" " + role(name)[-200:]))


def pair_errors(names: Sequence[str], sensors: Sequence[str] | None) -> dict[int, int]:
    """For each name that has one, the position of its error: `a_std` goes with `a`, a bare `std` with a lone name."""
    bare = [without_unit(name).casefold() for name in names]
    positions = {name: index for index, name in enumerate(bare)}
    asked = {name.casefold() for name in sensors or ()}
    pairs: dict[int, int] = {}
    for index, name in enumerate(bare):
        if names[index].casefold() in asked or not (suffix := _SUFFIX.search(" " + name[-200:])):
            continue
        stem = name[: max(0, len(name) - len(suffix[0]))]
        owner = positions.get(stem) if stem else (0 if len(names) == 2 and index == 1 else None)
        if owner is not None:
            if owner in pairs:
                both = quote_all([names[pairs[owner]], names[index]])
                raise InputError(f"{both} both give the error of {quote(names[owner])}; keep one")
            pairs[owner] = index
    return pairs


def to_variances(errors: np.ndarray, values: np.ndarray, name: str, stated: str | None, place: Place) -> np.ndarray:
    """`stated` is the user's error_kind. An error beside a missing value is dropped."""
    suffix = _SUFFIX.search(" " + without_unit(name)[-200:])
    named = named_kind(suffix[0] if suffix else name)
    if "%" in name or re.search(r"\b(rel|relative|percent|pct)\b", role(name)):
        raise InputError(f"{quote(name)} is a relative error; give it in the values' unit, or set error_kind to ignore")
    if named not in ("std", "variance") and stated is None:
        raise OptionNeeded(
            f"{quote(name)} may hold standard deviations or variances; "
            "say std or variance in its name, or set error_kind to std, variance or ignore",
            "error_kind",
            "std",
            "variance",
            "ignore",
        )
    if named in ("std", "variance") and stated not in (None, named):
        raise InputError(f"error_kind is {stated}, but the name {quote(name)} says {named}; change one")
    errors = np.where(np.isnan(values), np.nan, errors)
    with np.errstate(over="ignore", under="ignore"):
        variances = errors**2 if (stated or named) == "std" else errors
    for index in np.flatnonzero((errors <= 0) | (variances == 0) | np.isinf(variances))[:1].tolist():
        raise InputError(
            f"{place(index)}: an error must be positive and finite, got {errors.flat[index]:g}; "
            "correct it, or to use noise leave it empty or add it to missing"
        )
    return variances
