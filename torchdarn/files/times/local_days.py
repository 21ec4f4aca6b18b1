"""Steps of whole days on a clock that changes."""

import numpy as np

DAY = 86_400_000_000  # microseconds
_LARGEST_CHANGE = 2 * 3_600_000_000  # that any zone makes to its clock


def on_local_days(elapsed: np.ndarray, changes: np.ndarray, step: float) -> np.ndarray:
    """The times since step 0, each with its change of clock added if that makes it whole steps of whole days.

    So a local day of 23 hours is one step, and so is a day of UTC that is written in a zone. All are microseconds.
    """
    if step % DAY:
        return elapsed
    fits = ((elapsed + changes) % step == 0) & (np.abs(changes) <= _LARGEST_CHANGE)
    return np.where(fits, elapsed + changes, elapsed)
