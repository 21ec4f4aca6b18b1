"""An operator that reads a gridded field where the sensors are."""

import copy
import warnings
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchdarn.errors import InputError
from torchdarn.numerics import labels
from torchdarn.numerics.field_grids import grid_by_hand, grid_of_field, grid_of_points
from torchdarn.numerics.field_places import Places, carry_over
from torchdarn.numerics.fields import Field, Fields
from torchdarn.numerics.geometry import Geometry
from torchdarn.numerics.inputs import Array
from torchdarn.numerics.locations import for_locations, in_geometrys_order
from torchdarn.numerics.stencils import Grid, Sensors

if TYPE_CHECKING:
    import xarray


def _numbers_of(tensor: Tensor) -> list:
    """Under `torch.func` a tensor cannot become an array directly, nor in torch 2.6 a list."""
    try:
        return tensor.tolist()
    except RuntimeError:
        return [one.item() for one in tensor.flatten()]


def _sensors_of(field: Any) -> Any:
    """The labels of a `field` that has an entry for each sensor by name; else None."""
    if labels.is_dict(field):
        return list(field)
    if not labels.is_labelled(field):
        return None
    if getattr(field, "ndim", None) not in (0, 1):
        raise InputError("field must be one name, or a list, a dict or a Series with one for each sensor")
    if len(set(np.ravel(field).tolist())) < 2:
        return None
    index = field.index if hasattr(field, "iloc") else field.indexes.get(field.dims[0])
    return None if index is None or list(index) == list(range(len(index))) else list(index)


class Interpolation:
    """An observation operator: the state, interpolated linearly in each dimension to the observations' `locations`.

    Masked cells are left out, and the others round a sensor share their weight. A sensor outside the grid, or with
    only masked cells round it, is refused.

    Args:
        geometry: its points must lie on a grid, in any order and with any spacing. A period is followed round. With
            an xarray ensemble leave it out: the grid is then the field's own, which may also be curved.
        variables: the places in the state of the field that is observed, if several fields share the grid.
        field: the name of the field that is observed, if the ensemble is a Dataset; or a name for each sensor, as a
            list in their order, or as a dict or a Series by their names.

    >>> Interpolation(Geometry.ring(4))(torch.tensor([0.0, 1, 2, 5]), locations=[0.5, 3.5]).tolist()
    [0.5, 2.5]
    """

    def __init__(
        self,
        geometry: "Geometry | xarray.DataArray | xarray.Dataset | None" = None,
        variables: Sequence[int] | None = None,
        *,
        field: Hashable | Sequence[Hashable] | Mapping[Hashable, Hashable] | None = None,
    ) -> None:
        if hasattr(geometry, "coords"):
            geometry = Geometry.from_field(geometry)  # type: ignore[arg-type]
        if not isinstance(geometry, Geometry | None):
            raise InputError(f"geometry must be a Geometry, got {type(geometry).__name__}")
        if variables is not None and (geometry is None or field is not None):
            raise InputError("variables needs a geometry, and no field; with an xarray ensemble give only field")
        self._geometry = geometry
        self._dimensions = 0 if geometry is None else geometry.points.shape[1]
        self._has_variables = variables is not None
        self._sensors = _sensors_of(field)  # those that the names are for, until a run has matched them to its own
        self._is_matched = False
        self._is_dict = labels.is_dict(field)
        if isinstance(field, Mapping):
            field = list(field.values())
        self._names: list[Hashable] = [] if field is None else np.ravel(np.array(field, dtype=object)).tolist()
        self._grids: dict[Hashable, Grid] = {}  # by field; those of xarray fields are found when needed
        self._last: tuple[bytes, np.ndarray, np.ndarray] | None = None
        if geometry is not None and geometry.places is not None and variables is None:
            self._chosen_fields(geometry.places.fields)
        elif geometry is not None:
            placed = np.flatnonzero(~np.isnan(geometry.points).any(-1))
            chosen = placed if variables is None else np.asarray(variables)
            if chosen.dtype.kind not in "iu" or not np.isin(chosen, placed).all():
                raise InputError(
                    f"variables must be places of the geometry's {len(geometry.points)} points, as whole numbers; "
                    "numpy.flatnonzero makes them of a mask. They are one field's, and the same for all sensors"
                )
            self._grids = {None: grid_of_points(geometry.points[chosen], chosen, geometry)}

    def _chosen_fields(self, fields: Fields) -> list[Field]:
        by_name = {one.name: one for one in fields.fields}
        gridded = [one for one in fields.fields if one.grid.ndim]
        if not self._names and len(gridded) == 1:
            return gridded
        if not self._names or not by_name.keys() >= set(self._names):
            unknown = next((f", not {name!r}" for name in self._names if name not in by_name), "")
            raise InputError(f"Interpolation needs field= to be one of {list(by_name)}{unknown}")
        return [by_name[name] for name in dict.fromkeys(self._names)]

    def _read_fields(self, places: Places) -> None:
        self._grids = {one.name: grid_of_field(places, one) for one in self._chosen_fields(places.fields)}
        self._dimensions = len(places.axes)

    def _stencil(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The places in the state that the sensors read, and their weights, both [sensor, corner]."""
        if len(self._names) not in (0, 1, len(points)):
            raise InputError(f"field must be one name, or one for each of the {len(points)} sensors")
        if self._sensors is not None:
            warnings.warn(
                "Interpolation is not the operator of observations with named sensors, so field is taken by position",
                stacklevel=1,
            )
        found = []
        for name, grid in self._grids.items():
            rows = np.arange(len(points))
            if len(self._grids) > 1:
                rows = np.flatnonzero([other == name for other in self._names])
            found.append((rows, *grid.stencil(Sensors(points[rows], rows))))
        width = max(places.shape[1] for _, places, _ in found)
        all_places = np.empty((len(points), width), dtype=np.int64)
        all_weights = np.zeros((len(points), width))
        for rows, places, weights in found:
            all_places[rows] = places[:, np.arange(width) % places.shape[1]]
            all_weights[rows, : places.shape[1]] = weights
        return all_places, all_weights

    def _points(self, locations: Any) -> np.ndarray:
        """[sensor, dimension]."""
        if isinstance(locations, Tensor):
            locations = np.reshape(_numbers_of(locations), locations.shape)
        elif self._geometry is not None:
            locations = in_geometrys_order(locations, self._geometry)
        points = np.array(locations, dtype=np.float64)
        has_other_width = points.ndim > 1 and self._dimensions not in (1, points.shape[-1])
        if has_other_width or points.size % self._dimensions:
            raise InputError(f"locations must have {self._dimensions} coordinates for each sensor, as the grid has")
        return points.reshape(-1, self._dimensions)

    def __call__(self, states: Tensor, locations: Array) -> Tensor:
        if not self._grids and self._geometry is not None and self._geometry.places is not None:
            self._read_fields(self._geometry.places)
        if not self._grids or (self._names and None in self._grids):
            raise InputError("Interpolation has no field to read; give an xarray ensemble, or give it a geometry")
        points = self._points(locations)
        states = torch.as_tensor(states, device=getattr(states, "device", "cpu"))
        last = self._last
        if last is None or last[0] != points.tobytes():
            needed = 1 + max(grid.places.max() for grid in self._grids.values())
            if states.shape[-1] < needed:
                raise InputError(
                    f"Interpolation's grid needs a flat state of {needed} variables, and it got {states.shape[-1]}; "
                    "give it the geometry of the unmasked cells alone"
                )
            self._last = last = points.tobytes(), *self._stencil(points)
        _, places, weights = last
        return (states[..., torch.from_numpy(places).to(states.device)] * torch.from_numpy(weights).to(states)).sum(-1)

    @property
    def field_geometry(self) -> Geometry | None:
        """The geometry that it was given, if that was read from a field."""
        is_of_a_field = self._geometry is not None and self._geometry.places is not None and not self._has_variables
        return self._geometry if is_of_a_field else None

    @property
    def has_fields_by_position(self) -> bool:
        """Whether its sensors read different fields, in an order that no names vouch for."""
        return len(set(self._names)) > 1 and not self._is_matched

    def for_sensors(self, sensors: labels.Names) -> "Interpolation":
        """The operator with a labelled `field` put in the order of these sensors."""
        if self._sensors is None:
            return self
        places = sensors.places_in(self._sensors, "field", strictly=self._is_dict)
        names = self._names if places is None else [self._names[place] for place in places]
        matched = Interpolation(self._geometry, field=names)
        matched._is_matched = True
        return matched

    def in_run(self, fields: Fields | None, geometry: Geometry | None, locations: Array | None) -> "Interpolation":
        """The operator for the state of a run, which has these fields and this geometry."""
        if self._has_variables or (self._geometry is None and geometry is None):
            return self
        if self._geometry is None:
            placed = Interpolation(geometry, field=self._names or None)
            placed._sensors = self._sensors
            placed._is_matched = self._is_matched
            return placed.in_run(fields, geometry, locations)
        if fields is None:
            return self
        bound = copy.copy(self)
        bound._last = None
        if self._geometry.places is None:
            bound._read_by_hand(fields, self._geometry)
            return bound
        found = for_locations(carry_over(self._geometry.places, fields), locations)
        titles = [axis.title for axis in found.axes]
        if geometry is not None and geometry.places and titles != [axis.title for axis in geometry.places.axes]:
            raise InputError(f"Interpolation's geometry has the axes {titles}, unlike the run's; leave it out")
        bound._read_fields(found)
        bound._geometry = None  # the run has put the locations in order, and a run folder need not compare the fields
        return bound

    def _read_by_hand(self, fields: Fields, geometry: Geometry) -> None:
        """A geometry that was made by hand is of the whole state, or of one field with or without its masked cells."""
        count = len(geometry.points)
        gridded = [one for one in fields.fields if one.grid.ndim]
        is_whole = count in (fields.size, fields.size + len(fields.parameters))
        if not self._names and (not gridded or (is_whole and len(gridded) > 1 and count != gridded[0].grid.size)):
            return
        if not self._names and len(gridded) > 1:
            self._names = [gridded[0].name]
            warnings.warn(
                f"Interpolation reads {gridded[0].name}, the first field; say which with field=", stacklevel=2
            )
        chosen = self._chosen_fields(fields)
        self._grids = {one.name: grid_by_hand(geometry, fields, one) for one in chosen}
