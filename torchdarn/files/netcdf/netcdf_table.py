"""Observations in a NetCDF file: one variable over time and sensor, or one over time for each sensor."""

from pathlib import Path

import numpy as np
from netCDF4 import Dataset, Variable

from torchdarn.errors import InputError
from torchdarn.files import limits, names
from torchdarn.files.gaps import blank_markers
from torchdarn.files.netcdf import contents
from torchdarn.files.netcdf.netcdf_times import check_time_count, find_time, is_time, read_time
from torchdarn.files.options import Options
from torchdarn.files.readings import Readings
from torchdarn.files.source import OptionNeeded, quote, quote_all
from torchdarn.files.uncertainty import pair_errors, to_variances


def read_netcdf(file: Path, options: Options) -> Readings:
    with contents.open_dataset(file) as dataset:
        time_parts = find_time(dataset, options.time_column)
        time = time_parts[0]
        axis = time.dimensions[0]
        numeric = [item for item in dataset.variables.values() if contents.is_numeric(item)]
        wanted = names.find(options.coordinates or [], [item.name for item in numeric], "coordinates")
        coordinates = [numeric[index] for index in wanted]
        variables, errors = _choose_variables(dataset, time, {item.name for item in coordinates + time_parts}, options)
        batch, across = _other_dimensions(variables[0], axis)
        check_time_count(time)
        limits.check_shape([*variables[0].shape, len(variables)] if not across else variables[0].shape)
        sensors = [variable.name for variable in variables]
        columns: list[int] | slice = slice(None)
        if across:
            count = len(dataset.dimensions[across[0]])
            if count > limits.SENSORS:
                raise InputError(
                    f"dimension {quote(across[0])} has {count:,} sensors, over the limit of {limits.SENSORS:,}; "
                    "split the file"
                )
            sensors = contents.dimension_labels(dataset, across[0]) or [str(index) for index in range(count)]
            if options.sensors is not None:
                columns = names.find(options.sensors, sensors, "sensors")
                sensors = [sensors[index] for index in columns]
            names.check_distinct(sensors, f"dimension {quote(across[0])}")
        times = read_time(time_parts, options)

        def order_axes(array: np.ndarray, variable: Variable) -> np.ndarray:
            array = array.transpose([variable.dimensions.index(name) for name in (*batch, axis, *across)])
            return array[..., columns] if across else array[..., None]

        values, variances = [], []
        for variable in variables:
            own = _read_values(variable, options)
            values.append(order_axes(own, variable))
            if errors:
                variances.append(
                    order_axes(_read_variances(errors.get(variable.name), variable, own, options), variable)
                )
        joined, locations = np.concatenate(values, -1), None
        if coordinates:
            limits.check_shape([*joined.shape[-2:], len(coordinates)])
            present = ~np.isnan(joined).reshape(-1, *joined.shape[-2:]).all(0)
            found = [_read_coordinate(item, [axis, *across], columns, present, options) for item in coordinates]
            locations = np.stack(found, -1)
        return Readings(times, sensors, joined, np.concatenate(variances, -1) if errors else None, None, locations)


def _read_coordinate(
    variable: Variable, dimensions: list[str], columns: list[int] | slice, present: np.ndarray, options: Options
) -> np.ndarray:
    """`[time, sensor]`, from a variable over both, one or neither."""
    shared = [name for name in dimensions if name in variable.dimensions]
    if len(shared) != variable.ndim:
        raise InputError(f"coordinates names {quote(variable.name)}, which may vary only along {quote_all(dimensions)}")
    numbers = _read_values(variable, options)
    indices = np.arange(numbers.size).reshape(numbers.shape).transpose(list(map(variable.dimensions.index, shared)))
    by_sensor = not set(dimensions[1:]).isdisjoint(shared)
    indices = np.broadcast_to(indices[..., columns if by_sensor else None], present.shape)
    located = numbers.reshape(-1)[indices]
    for index in indices[present & np.isnan(located)][:1].tolist():
        raise InputError(f"{contents.place_in(variable)(index)}: a value has no coordinate; fill it in, or set sensors")
    return located


def _other_dimensions(variable: Variable, axis: str) -> tuple[list[str], list[str]]:
    batch = [name for name in variable.dimensions if names.role(name) in names.BATCH]
    across = [name for name in variable.dimensions if name != axis and name not in batch]
    if len(batch) > 1 or len(across) > 1 or len({*batch, axis, *across}) != variable.ndim:
        raise InputError(
            f"{quote(variable.name)} has the dimensions {quote_all(variable.dimensions)}; beside the time it may have "
            "one for the sensors and one named experiment or batch, so stack or rename the others"
        )
    return batch, across


def _choose_variables(
    dataset: Dataset, time: Variable, no_values: set[str], options: Options
) -> tuple[list[Variable], dict[str, Variable]]:
    """The variables that hold values, and the errors of those that have some."""
    axis = time.dimensions[0]
    for name, variable in dataset.variables.items():
        if names.role(name) in names.SENSOR and variable.dimensions[:1] == (axis,) and name != time.name:
            raise InputError(f"{quote(name)} changes along {quote(axis)}; make it a dimension, or save a long CSV")
    numeric = [item for item in dataset.variables.values() if contents.is_numeric(item) and item.name != time.name]
    pairs = pair_errors([variable.name for variable in numeric], options.sensors)
    errors = {numeric[owner].name: numeric[error] for owner, error in pairs.items()}
    found = [item for item in contents.data_variables(dataset) if axis in item.dimensions and item.name != time.name]
    taken = {error.name for error in errors.values()} | no_values
    found = [variable for variable in found if variable.name not in taken and not is_time(variable)]
    if pair_errors([variable.name for variable in found], options.sensors):  # a lone variable and a bare "std"
        errors[found[0].name] = found.pop()
    if options.variable is not None:
        timed = [variable for variable in numeric if axis in variable.dimensions]
        found = [timed[names.find([options.variable], [variable.name for variable in timed], "variable")[0]]]
    if not found:
        raise InputError(f"no variable holds numbers along {quote(axis)}; add one, or set time_column")
    alike = len({frozenset(variable.dimensions) for variable in found}) == 1
    gridded = any(name != axis and names.role(name) not in names.BATCH for name in found[0].dimensions)
    if len(found) > 1 and (gridded or not alike):
        choices = [item.name for item in found]
        raise OptionNeeded(
            f"each of {quote_all(choices)} may hold the values; set variable to one", "variable", *choices
        )
    if options.sensors is not None and not gridded:
        found = [found[index] for index in names.find(options.sensors, [item.name for item in found], "sensors")]
    if options.error_kind == "ignore":
        return found, {}
    linked = {variable.name: errors.get(variable.name, _linked_error(dataset, variable)) for variable in found}
    return found, {name: error for name, error in linked.items() if error is not None}


def _linked_error(dataset: Dataset, variable: Variable) -> Variable | None:
    for name in contents.attribute(variable, "ancillary_variables").split():
        if name in dataset.variables and _is_standard_error(dataset.variables[name]):
            return dataset.variables[name]
    return None


def _is_standard_error(variable: Variable) -> bool:
    return contents.attribute(variable, "standard_name").endswith(" standard_error")


def _read_values(variable: Variable, options: Options) -> np.ndarray:
    place = contents.place_in(variable)
    values = blank_markers(contents.read_numbers(variable), options.missing, place)
    for index in np.flatnonzero(np.isinf(values))[:1].tolist():
        raise InputError(f"{place(index)}: {values.flat[index]} is not finite; correct it, or add it to missing")
    return values


def _read_variances(error: Variable | None, variable: Variable, values: np.ndarray, options: Options) -> np.ndarray:
    if error is None:
        return np.full_like(values, np.nan)
    shared = [name for name in variable.dimensions if name in error.dimensions]
    if len(shared) != error.ndim:
        raise InputError(
            f"{quote(error.name)} has dimensions that {quote(variable.name)} lacks; set error_kind to ignore"
        )
    errors = blank_markers(contents.read_numbers(error), options.missing or [], contents.place_in(error))
    errors = errors.transpose([error.dimensions.index(name) for name in shared])
    errors = errors[tuple(slice(None) if name in shared else None for name in variable.dimensions)]
    kind, place = options.error_kind or ("std" if _is_standard_error(error) else None), contents.place_in(variable)
    return to_variances(errors, values, error.name, kind, lambda index: f"{error.name} at {place(index)}")
