"""The sensors and the times that a user picks out of a record."""

import bisect
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from datetime import date
from numbers import Integral, Real
from typing import Any

import numpy as np

from torchdarn.errors import InputError
from torchdarn.numerics import labels
from torchdarn.observations.moments import Moments, fields_of, fields_of_text
from torchdarn.observations.record import Observations, sensor_names

SensorChoice = Sequence[int | str] | int | str
Moment = int | str | date | np.datetime64  # a step or a date


def _chosen_by_labels(observations: Observations, chosen: Any, name: str) -> Any:
    """The places at which a labelled mask is true. A labelled list of sensors is only unpacked."""
    values = np.asarray(list(chosen.values()) if isinstance(chosen, Mapping) else chosen)
    if values.dtype != bool:
        return chosen if isinstance(chosen, Mapping) else values
    known = sensor_names(observations)
    count = observations.values.shape[-1]
    sensors = labels.Names.unnamed("sensors", count) if known is None else labels.Names("sensors", known)
    mask = sensors.vector(chosen, name, fill=0)
    if mask.shape != (count,):
        raise InputError(f"{name} must have a switch for each of the {count} sensors, got {list(mask.shape)}")
    return np.flatnonzero(mask)


def find_withheld(observations: Observations, chosen: SensorChoice | None, name: str) -> list[int]:
    """Their places, rising. Each is given by its place or its name."""
    names, count, places = sensor_names(observations) or [], observations.values.shape[-1], set[int]()
    if labels.is_labelled(chosen):
        chosen = _chosen_by_labels(observations, chosen, name)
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


def _as_date(moment: object, name: str) -> tuple[np.datetime64, bool]:
    """The date, and whether it has a zone. It is in the unit that it is written in, so "2013" is the whole year."""
    date: np.datetime64 = moment if isinstance(moment, np.datetime64) else np.datetime64("NaT")
    if isinstance(moment, str) and len(moment) in (4, 7, 10) and moment[4:5] in ("", "-"):
        with suppress(ValueError):
            date = np.datetime64(moment)
    if not np.isnat(date):
        return date, False
    import pandas

    with suppress(TypeError, ValueError):
        found = Moments.of([pandas.Timestamp(moment)])
        if found is not None and found.kind == "dates" and not np.isnat(found.values[0]):
            return found.values[0], found.offsets is not None
    raise InputError(f"{name} must be a step or a date, got {moment!r}")


def _count_model_dates(times: np.ndarray, moment: object, name: str, inclusive: bool) -> int:
    """Text such as "2001-02-30" is read in the times' own calendar, and stands for all of its day, month or year."""
    calendar = getattr(times[0], "calendar", None)
    fields = fields_of_text(moment) if isinstance(moment, str) else None
    if calendar is not None and getattr(moment, "calendar", None) == calendar:
        fields = fields_of(moment)
    if calendar is None or fields is None:
        raise InputError(f"{name} must be a step, since the observations have no such dates; got {moment!r}")
    if len(fields) > 3:  # a time of day is one instant
        fields += [0] * (len(fields_of(times[0])) - len(fields))
    dates = [fields_of(time)[: len(fields)] for time in times]
    return (bisect.bisect_right if inclusive else bisect.bisect_left)(dates, fields)


def count_times(
    steps: Sequence[int],
    times: np.ndarray,
    moment: object,
    name: str,
    inclusive: bool,
    utc_offsets: np.ndarray | None = None,
) -> int:
    """How many observation times come before this step or date, with it if `inclusive`.

    A date without a zone is read on the record's own clock, which is ahead of the `times` by the `utc_offsets`.
    """
    if isinstance(moment, Real) and not isinstance(moment, bool) and float(moment) == moment:
        if times.dtype.kind in "if" and float(moment) > steps[-1] and times[0] <= moment <= times[-1]:
            step = steps[int(np.searchsorted(times, float(moment), side="right")) - 1]
            raise InputError(f"{name} counts steps, and the last is {steps[-1]}; the time {moment} is step {step}")
        return (bisect.bisect_right if inclusive else bisect.bisect_left)(steps, float(moment))
    if times.dtype.kind != "M":
        if hasattr(times[0], "calendar") or times.dtype != object or type(moment) is not type(times[0]):
            return _count_model_dates(times, moment, name, inclusive)
        return int((times <= moment if inclusive else times < moment).sum())
    date, has_zone = _as_date(moment, name)
    if utc_offsets is not None and not has_zone:
        times = times + utc_offsets[: len(times)]
    if np.datetime_data(date.dtype)[0] in "YMD":
        times = times.astype(date.dtype)
    is_before = times <= date if inclusive else times < date
    return int(np.logical_and.accumulate(is_before).sum())  # an hour that the clock repeats counts where it first is


def first_after(
    steps: Sequence[int], times: np.ndarray, until: object, name: str, utc_offsets: np.ndarray | None = None
) -> int:
    """The first observation time after a training period or a burn-in. If that leaves none, all are scored."""
    return 0 if until is None else count_times(steps, times, until, name, True, utc_offsets) % len(steps)


def first_scored(
    steps: Sequence[int], times: np.ndarray, since: object, name: str, utc_offsets: np.ndarray | None = None
) -> int:
    first = 0 if since is None else count_times(steps, times, since, name, False, utc_offsets)
    if first == len(steps):
        raise InputError(f"{name}={since} is after the last observation, at step {steps[-1]}")
    return first
