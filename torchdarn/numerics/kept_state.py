"""Noticing a function that keeps a clock, or any other state, from one call to the next."""

import warnings

from torchdarn.errors import InputError
from torchdarn.inspection.fingerprint import Fingerprint
from torchdarn.inspection.reach import Walk

_WHY = "It is also called on trial states, and may be called several times for one step"
_WAY_ON = "Take the time from an argument `t` or `step`, and keep all else that changes in the state"


def check_kept_state(name: str, uncalled: Walk, first: Fingerprint, second: Walk, results_differ: bool) -> bool:
    """Whether the function keeps a state, by what it reaches before and after each of two calls on the same states.

    A cache or a scratch array is the same after both, and does not count.
    """
    changed = first.changed_parts(second.found)
    if results_differ and not second.found.may_draw:  # as when a dose is given only once
        changed = changed or uncalled.found.changed_parts(first)
    changed += [part for part, length in uncalled.lengths.items() if second.lengths.get(part, length) < length]
    part = min(changed, key=len, default=None)  # a list that grows is named, and not its newest entry
    could_be_chance = second.found.may_draw or second.found.unknown is not None
    if part is not None and results_differ and not could_be_chance:
        raise InputError(
            f"{name} keeps a state between its calls: {part} changes, and the same members then get another result. "
            f"{_WHY}, so its clock would run ahead of the filter's. {_WAY_ON}"
        )
    if part is not None:
        finding = f"changes {part} when it is called"
    elif second.hidden_clock() is not None:
        finding = f"takes the next value of {second.hidden_clock()}"
    else:
        return False
    warnings.warn(
        f"{name} {finding}. {_WHY}. So if its result depends on that, as on a clock, the run is wrong. {_WAY_ON}",
        stacklevel=1,
    )
    return True
