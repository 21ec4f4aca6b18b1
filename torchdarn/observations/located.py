"""Labelled locations with their sensors and times in a record's order.

Their coordinates keep their names and units, since only a run knows the geometry that those are matched to.
"""

from collections.abc import Hashable
from typing import Any

import numpy as np

from torchdarn.numerics import cf, labels
from torchdarn.numerics.labels import Labelled, Names
from torchdarn.observations import frames, row_dates
from torchdarn.observations.moments import Moments
from torchdarn.observations.rows import rows_at_times

TIME = "time"
_SENSOR = "sensor"
Indexes = dict[Hashable, Any]  # the labels of each dimension that has any


def _is_text(index: Any) -> bool:
    return all(isinstance(label, str) for label in index) and Moments.of_index(index) is None


def _name_among_columns(columns: dict[Any, Any], sensors: Names) -> Any:
    """The key of the column that has the sensors' names, or None."""
    numeric = [key for key, column in columns.items() if np.asarray(column).dtype.kind in "ifu"]
    places = numeric if len(numeric) == 1 else [key for key in numeric if labels.is_a_place(key)]
    best = sensors.best_labels({key: one for key, one in columns.items() if key not in places}, "locations")
    for key in columns if best is None and len(sensors.names) > 1 else ():
        if np.asarray(columns[key]).dtype.kind in "OUS":
            sensors.warn_of_position(np.asarray(columns[key]).tolist(), "locations")
            break
    return best


def _table_by_sensor(table: Any, sensors: Names) -> Any:
    """A DataFrame with the column that has the sensors' names as its index, if it has one."""
    times = Moments.of_index(table.index)
    is_track = table.index.name in (TIME, "step") or (times is not None and times.kind != "numbers")
    if is_track or sensors.count_among(table.index) == len(sensors.names):
        return table
    name = _name_among_columns(dict(table.infer_objects().items()), sensors)
    return table if name is None else table.set_index(name, drop=cf.role_of_name(str(name)) is None)


def _dataset_by_sensor(data: Any, sensors: Names) -> Any:
    """A Dataset with the variable that has the sensors' names as an index, if it has one."""
    if any(sensors.count_among(index) for index in data.indexes.values()):
        return data
    name = _name_among_columns({key: one for key, one in data.data_vars.items() if one.ndim == 1}, sensors)
    if name is None:
        return data
    names = {data[name].dims[0]: data[name].values}
    return (data.drop_vars(name) if cf.role_of_name(str(name)) is None else data).assign_coords(names)


def _as_xarray(locations: Any, sensors: Names) -> tuple[Any, Indexes]:
    import xarray

    if labels.is_dict(locations) and not sensors.count_among(locations):  # it has an entry for each coordinate
        if not any(map(labels.is_labelled, locations.values())):
            dimensions = (TIME, _SENSOR)
            columns = {name: (dimensions[2 - np.ndim(one) :], np.asarray(one)) for name, one in locations.items()}
            locations = xarray.Dataset(columns)
        else:
            locations = frames.from_mapping(locations, "locations")
    locations = sensors.indexed(locations, "locations")
    if hasattr(locations, "data_vars"):
        locations = _dataset_by_sensor(locations, sensors)
    if hasattr(locations, "coords"):
        return locations, {name: locations.indexes[name] for name in locations.dims if name in locations.indexes}
    if hasattr(locations, "columns"):  # a table of stations may also have their names or owners
        locations = _table_by_sensor(locations, sensors).infer_objects().select_dtypes("number")
    labelled = Labelled.of(locations, "locations")
    array = xarray.DataArray(np.asarray(labelled.values))
    return array, {name: axis for name, axis in zip(array.dims, labelled.axes, strict=True) if axis is not None}


def _names_coordinates(array: Any, dimension: Hashable, index: Any) -> bool:
    if not _is_text(index) or hasattr(array, "data_vars"):
        return False
    has_usual_names = any(cf.role_of_name(label) is not None or label in (cf.X, cf.Y) for label in index)
    return has_usual_names or (array.ndim > 1 and dimension == array.dims[-1])


def _sensor_dimension(array: Any, indexes: Indexes, sensors: Names) -> Hashable | None:
    """The one whose labels name the most sensors; or else one whose text names neither them nor coordinates."""
    counts = {name: sensors.count_among(index) for name, index in indexes.items()}
    if any(counts.values()):
        return max(counts, key=counts.__getitem__)
    texts = (name for name, index in indexes.items() if _is_text(index))
    return next((name for name in texts if not _names_coordinates(array, name, indexes[name])), None)


def _time_dimension(array: Any, indexes: Indexes, sensors: Names, record: Moments | None) -> Hashable | None:
    for name in array.dims:
        times = Moments.of_index(indexes.get(name))
        is_dated = times is not None and times.kind != "numbers"
        if is_dated or {name, getattr(indexes.get(name), "name", None)} & {TIME, "step"}:
            return name
    # Stations too may have dates, such as that of their opening, and their numbers may look like dates.
    for name in array.dims if record is not None and record.are_dates and len(array.dims) > 1 else ():
        if not sensors.count_among(indexes.get(name)):
            beside = {key: one for key, one in labels.labels_beside(array, name).items() if key == TIME}
            if row_dates.find_dates(row_dates.levels_of(indexes.get(name)) | beside, record) is not None:
                return name
    return None


def in_records_order(locations: Any, sensors: Names, row_labels: Any) -> Any:
    """An array; or an xarray object without labels of times or sensors, if the coordinates have names."""
    if not labels.is_labelled(locations):
        return locations
    array, indexes = _as_xarray(locations, sensors)
    time = _time_dimension(array, indexes, sensors, Moments.of_index(row_labels))
    sensor = _sensor_dimension(array, {name: index for name, index in indexes.items() if name != time}, sensors)
    dimensions = [] if hasattr(array, "data_vars") else list(array.dims)
    if time is None and len(dimensions) == 3:
        time = next(name for name in dimensions if name != sensor)
    elif time is None and dimensions[1:] == [sensor] and not _is_text(indexes.get(dimensions[0], [0])):
        time = dimensions[0]
    rows = indexes.get(next(iter(array.dims), None), [])
    if sensor is None and time is None and len(rows) > 1 and not _is_text(rows):
        sensors.warn_of_position(list(rows), "locations")
    beside = {} if time is None else labels.labels_beside(array, time)
    chosen = {
        time: rows_at_times(indexes.pop(time, None), row_labels, "locations", beside),
        sensor: sensors.places_in(indexes.pop(sensor, None), "locations"),
    }
    array = array.isel({name: places for name, places in chosen.items() if places is not None})
    leading = [name for name in chosen if name is not None]
    array = array.drop_vars(leading, errors="ignore").transpose(*leading, ...)
    coordinates = {name: list(index) for name, index in indexes.items() if _is_text(index)}
    if not coordinates and not hasattr(array, "data_vars"):
        return array.values
    array = array.assign_coords(coordinates)
    return array if time in (None, TIME) else array.rename({time: TIME})
