"""The sensors and the times that a user picks out of a record."""

import bisect
from collections.abc import Iterable, Sequence
from datetime import date
from numbers import Integral, Real

import numpy as np

from torchdarn.errors import InputError
from torchdarn.observations import frames
from torchdarn.observations.record import Observations, sensor_names

SensorChoice = Sequence[int | str] | int | str
Moment = int | str | date | np.datetime64  # a step or a date


def find_withheld(observations: Observations, chosen: SensorChoice | None, name: str) -> list[int]:
    """Their places, rising. Each is given by its place or its name."""
    names, count, places = sensor_names(observations) or [], observations.values.shape[-1], set[int]()
    listed = chosen.tolist() if hasattr(chosen, "tolist") else () if chosen is None else chosen  # type: ignore[union-attr]
    for one in listed if isinstance(listed, Iterable) and not isinstance(listed, str) else [listed]:
        if isinstance(one, str) and one in names:
            places.update(place for place, own in enumerate(names) if own == one)
        elif isinstance(one, Integral) and not isinstance(one, bool) and -count <= int(one) < count:
            places.add(int(one) % count)
        else:
            known = (", or one of " + ", ".join(map(repr, names[:8])) + ", ..." * (count > 8)) * bool(names)
            raise InputError(f"{name} has {one!r}, which is no sensor; give a place from 0 to {count - 1}{known}")
    if places and observations.values[..., sorted({*range(count)} - places)].isnan().all():
        raise InputError(f"{name} holds every sensor that has a reading; leave at least one to assimilate")
    return sorted(places)


def _as_date(moment: object, name: str) -> np.datetime64:
    """In the unit that it is written in, so that "2013" stands for the whole year."""
    if isinstance(moment, str) and len(moment) in (4, 7, 10) and moment[4:5] in ("", "-"):
        try:
            return np.datetime64(moment)
        except ValueError:
            pass
    try:
        import pandas

        return moment if isinstance(moment, np.datetime64) else frames.plain_times([pandas.Timestamp(moment)])[0]
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a step or a date, got {moment!r}") from None


def count_times(steps: Sequence[int], times: np.ndarray, moment: object, name: str, inclusive: bool) -> int:
    """How many observation times come before this step or date, with it if `inclusive`."""
    if isinstance(moment, Real) and not isinstance(moment, bool) and float(moment) == moment:
        if times.dtype.kind in "if" and float(moment) > steps[-1] and times[0] <= moment <= times[-1]:
            step = steps[int(np.searchsorted(times, float(moment), side="right")) - 1]
            raise InputError(f"{name} counts steps, and the last is {steps[-1]}; the time {moment} is step {step}")
        return (bisect.bisect_right if inclusive else bisect.bisect_left)(steps, float(moment))
    if times.dtype.kind == "M":
        moment = _as_date(moment, name)
        if np.isnat(moment):
            raise InputError(f"{name} must be a step or a date, got {moment!r}")
        times = times.astype(moment.dtype) if np.datetime_data(moment.dtype)[0] in "YMD" else times
    elif type(moment) is not type(times[0]) or times.dtype != object:  # a model calendar has dates of its own kind
        raise InputError(f"{name} must be a step, since the observations have no such dates; got {moment!r}")
    return int((times <= moment if inclusive else times < moment).sum())


def first_after(steps: Sequence[int], times: np.ndarray, until: object, name: str) -> int:
    """The first observation time after a training period or a burn-in. If that leaves none, all are scored."""
    return 0 if until is None else count_times(steps, times, until, name, inclusive=True) % len(steps)


def first_scored(steps: Sequence[int], times: np.ndarray, since: object, name: str) -> int:
    first = 0 if since is None else count_times(steps, times, since, name, inclusive=False)
    if first == len(steps):
        raise InputError(f"{name}={since} is after the last observation, at step {steps[-1]}")
    return first
