"""Readings of one sensor at several places in one step. Each further place becomes a further sensor."""

import numpy as np

from torchdarn.files.readings import Readings


def rank_places(readings: Readings, slots: np.ndarray) -> np.ndarray:
    """For each row, how many other places its sensor has before it in its step.

    The places are ordered by time, and then by their coordinates, so that the order of the rows does not matter.
    """
    ranks = np.zeros(len(slots), np.int64)
    if readings.locations is None:
        return ranks
    sensors = np.zeros_like(slots) if readings.sensor_of_row is None else readings.sensor_of_row
    groups = np.unique(np.column_stack([slots, sensors]), axis=0, return_inverse=True)[1].reshape(-1)
    shared = np.flatnonzero((np.bincount(groups)[groups] > 1) & (sensors >= 0))
    if not len(shared):
        return ranks
    points = np.nan_to_num(readings.locations[shared].reshape(len(shared), -1), nan=np.inf)
    order = np.lexsort([*points.T[::-1], readings.times.values[shared], np.isinf(points).all(1)])
    seen: dict[int, dict[tuple[float, ...], int]] = {}
    for index in order.tolist():
        places = seen.setdefault(int(groups[shared[index]]), {})
        is_nowhere = np.isinf(points[index]).all()  # a row with no reading, which needs no sensor of its own
        ranks[shared[index]] = 0 if is_nowhere else places.setdefault(tuple(points[index].tolist()), len(places))
    return ranks


def names_by_place(sensors: list[str], places: int) -> list[str]:
    """All sensors at the first place, then all at the second, and so on."""
    return [name if rank == 0 else f"{name} #{rank + 1}" for rank in range(places) for name in sensors]
