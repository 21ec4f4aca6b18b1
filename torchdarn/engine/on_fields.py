"""A description whose model, operator, geometry and locations go by labels, as one of a flat state."""

import copy
import sys
import warnings
from dataclasses import replace

import numpy as np
import torch

from torchdarn.analysis.localization.layout import localizes
from torchdarn.engine.description import Description
from torchdarn.errors import InputError
from torchdarn.filters.contract import innermost
from torchdarn.models import built_in
from torchdarn.models.built_in import BuiltIn
from torchdarn.models.custom import ODE
from torchdarn.numerics.clock import Track
from torchdarn.numerics.correlated import Correlated
from torchdarn.numerics.field_functions import on_fields
from torchdarn.numerics.field_grids import is_in_another_order
from torchdarn.numerics.field_places import Choices, carry_over, find_places
from torchdarn.numerics.fields import Fields
from torchdarn.numerics.geometry import Geometry
from torchdarn.numerics.labels import Names
from torchdarn.numerics.locations import for_locations, in_geometrys_order
from torchdarn.observations.interpolation import Interpolation
from torchdarn.observations.located import TIME
from torchdarn.observations.record import Observations, sensor_names


def _chosen_geometry(given: Description) -> Geometry | None:
    operator = given.observations.operator
    return given.geometry or (operator.field_geometry if isinstance(operator, Interpolation) else None)


def _geometry(given: Description, fields: Fields | None) -> Geometry | None:
    """The one that was chosen, matched to the fields if it was read from such; or else that of their coordinates."""
    chosen = _chosen_geometry(given)
    if chosen is not None and chosen.places is not None:
        places = chosen.places if fields is None else carry_over(chosen.places, fields)
    elif chosen is None and fields is not None and fields.has_geometry and not isinstance(given.model, BuiltIn):
        places = find_places(fields, Choices())
    else:
        return chosen
    return for_locations(places, given.observations.locations).geometry()


def _matched_locations(observations: Observations, geometry: Geometry) -> object:
    """The sensors' locations as a plain array, if their coordinates have names."""
    ordered = in_geometrys_order(observations.locations, geometry)
    if ordered is observations.locations:
        return ordered
    if ordered.dims[:-1] == (TIME,):  # one platform carries all the sensors
        return ordered.values[:, None].repeat(observations.values.shape[-1], axis=1)
    return ordered.values


def _with_absent_sensors_placed(observations: Observations, geometry: Geometry) -> object:
    """The locations, in which a moving sensor with no reading stays at the place of one that it has had.

    Any other place might be masked in its field. A reading with no place is refused.
    """
    assert observations.locations is not None
    sensors = observations.values.shape[-1]
    track = Track.of(observations.locations, observations.steps, geometry.points.shape[1], sensors)
    unplaced = np.isnan(track.points).any(-1)
    if not unplaced.any() or unplaced.shape[1] != sensors:
        return observations.locations
    present = ~observations.values.isnan().reshape(-1, *observations.values.shape[-2:]).all(0).cpu().numpy()
    for time, sensor in np.argwhere(unplaced & present)[:1]:
        raise InputError(
            f"locations is NaN for sensor {sensor} at step {observations.steps[time]}, where it has a reading; "
            "give its place, or make the reading NaN"
        )
    known = track.points[unplaced.argmin(0), np.arange(sensors)]
    return np.where(unplaced[..., None], known, track.points)


def _uses_distances(given: Description) -> bool:
    noises = given.model_noise, given.observations.noise, given.assumed_noise
    half_width = getattr(innermost(given.filter), "localization", None)
    is_local = half_width is not None and localizes(half_width)
    return is_local or any(isinstance(noise, Correlated) for noise in noises)


def _say_what_was_read(given: Description, fields: Fields, geometry: Geometry | None) -> None:
    """One line on stderr, and a warning for each doubt. Runs from the same fields, as in a fit, do not repeat them."""
    clauses = fields.describe()
    doubts = []
    if geometry is not None and geometry.places is not None:
        clauses += geometry.places.describe()
        if _chosen_geometry(given) is None and _uses_distances(given):
            doubts = geometry.places.doubts()
    elif geometry is not None:
        clauses.append("the geometry is as given")
        if _uses_distances(given) and is_in_another_order(geometry, fields):
            doubts = [
                "geometry has the places of the ensemble's cells in another order than theirs, so cells are misplaced. "
                "Leave it out, or make it with td.Geometry.from_field(ensemble)"
            ]
    elif isinstance(given.model, BuiltIn):
        clauses.append("the geometry is the model's")
    else:
        clauses.append("a plain list, so its variables are put on a ring, 1 apart")
    note = f"note: {'; '.join(clauses)}"
    if note not in fields.said:
        print("".join(letter if letter.isprintable() else "?" for letter in note), file=sys.stderr)
    for doubt in doubts:
        if doubt not in fields.said:
            warnings.warn(doubt, stacklevel=2)
    fields.said.update([note, *doubts])


def _with_functions_of_fields(given: Description, fields: Fields) -> Description:
    like = given.ensemble if isinstance(given.ensemble, torch.Tensor) else given.ensemble.like
    if isinstance(given.model, ODE):
        model = replace(given.model, tendency=on_fields(given.model.tendency, fields, True, like))
    else:
        model = on_fields(given.model, fields, True, like)
    observations = copy.copy(given.observations)
    vars(observations).update(operator=on_fields(observations.operator, fields, False, like))
    return replace(given, model=model, observations=observations)


def with_fields(given: Description, fields: Fields | None) -> Description:
    """The description with all that has labels matched to the state. Its ensemble is flat already."""
    geometry = _geometry(given, fields)
    if fields is not None:
        _say_what_was_read(given, fields, geometry)
    observations = copy.copy(given.observations)
    known = geometry or (built_in.geometry_of(given.model) if isinstance(given.model, BuiltIn) else None)
    operator = observations.operator
    if isinstance(operator, Interpolation):
        if isinstance(observations, Observations) and (names := sensor_names(observations)) is not None:
            operator = operator.for_sensors(Names("sensors", names))
        vars(observations).update(operator=operator.in_run(fields, known, observations.locations))
    if isinstance(observations, Observations) and observations.locations is not None and known is not None:
        vars(observations).update(locations=_matched_locations(observations, known))
        if isinstance(operator, Interpolation):
            vars(observations).update(locations=_with_absent_sensors_placed(observations, known))
    found = replace(given, observations=observations, geometry=geometry, fields=fields)
    return found if fields is None or fields.is_list else _with_functions_of_fields(found, fields)
