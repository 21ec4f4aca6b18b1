"""Gaspari-Cohn tapers between state variables and sensors."""

import math
import warnings
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchdarn.analysis.localization.placing import place_sensors
from torchdarn.numerics import inputs, linalg
from torchdarn.numerics.clock import Clock, Track
from torchdarn.numerics.geometry import Geometry, Sphere, check_size, gaspari_cohn, space_of
from torchdarn.numerics.inputs import PerExperiment, Setting
from torchdarn.numerics.spaces import Tree
from torchdarn.observations import probing
from torchdarn.observations.operators import BoundPointwise, Operator
from torchdarn.observations.sensors import MovingTrack
from torchdarn.observations.wrapped import Wrapped

ADAPTIVE = "adaptive"
_MOST_PROBED = 2**14  # variables, for a check of the locations that were given


def is_adaptive(setting: Setting | str) -> bool:
    return isinstance(setting, str) and setting == ADAPTIVE


def localizes(half_width: Setting | str) -> bool:
    return isinstance(half_width, str) or inputs.largest(half_width) > 0


def check_half_width(value: PerExperiment | str | None) -> Setting | str:
    """A half-width, "auto", "adaptive", or 0 for no localization."""
    if isinstance(value, str):
        return inputs.choice(value, "localization (if not a half-width)", ["auto", ADAPTIVE])
    return inputs.setting(0 if value is None else value, "localization", low_allowed=True)


class Layout:
    """Where the state variables and the sensors are."""

    def __init__(self, geometry: Geometry, operator: Operator, clock: Clock, ensemble: Tensor) -> None:
        check_size(geometry, ensemble.shape[-1])
        self.geometry, self.operator, self.members, self.clock = geometry, operator, ensemble.shape[1], clock
        self.sample = ensemble[0, :8].detach()
        self._sensors: np.ndarray | None = None  # until a filter asks for them
        self.time = 0.0  # at which they were found
        self._pairs: dict[float, np.ndarray | None] = {}
        self._checked: dict[float, Track] = {}  # by the radius, the last track that `warn_of_far_sensors` has seen
        if clock.track is not None:
            geometry.as_points(clock.track.at(0), "locations", operator.size)

    @property
    def sensors(self) -> np.ndarray:
        if self._sensors is None:
            self._sensors = self.sensors_at(0)
        return self._sensors

    def sensors_at(self, step: int) -> np.ndarray:
        if self.clock.track is not None:
            return self.clock.track.at(step)
        plain = self.operator
        while isinstance(plain, Wrapped):
            plain = plain.inner
        if isinstance(plain, BoundPointwise):
            return self.geometry.points[plain.indices.cpu().numpy()]
        return place_sensors(self.geometry, self.operator, self.sample, step * self.clock.dt, self.pairs_read)

    @property
    def sensors_move(self) -> bool:
        function = self.operator.function
        return self.clock.track is not None or (function is not None and function.depends_on_time)

    def follow_sensors(self, step: int) -> None:
        """For a filter that first asks for them during the run."""
        if self._sensors is None:
            self._sensors = self.sensors_at(step if self.sensors_move else 0)

    def move_sensors(self, step: int) -> bool:
        """Put the sensors where they are at this step. Returns whether anything that uses them is out of date."""
        if self._sensors is None or not self.sensors_move:
            return False
        before, self._sensors, self.time = self._sensors, self.sensors_at(step), step * self.clock.dt
        return not np.array_equal(before, self._sensors, equal_nan=True)

    def pairs_read(self, time: float) -> np.ndarray | None:
        """Those of `probing.pairs_read`, on the first ensemble."""
        if time not in self._pairs:
            self._pairs = {time: probing.pairs_read(self.operator, self.sample, time)}
        return self._pairs[time]

    def sensor_reach(self) -> float:
        """How far from its location a sensor reads, as far as that is known."""
        if self.operator.pointwise or (pairs := self.pairs_read(0.0)) is None:
            return 0.0
        sensors, variables = np.divmod(pairs, len(self.geometry.points))
        return float(self.geometry.separation(self.sensors[sensors], self.geometry.points[variables]).max(initial=0))

    @property
    def has_wide_sensors(self) -> bool:
        """Whether one reads further than the automatic half-width, or too much to tell."""
        if self.operator.pointwise:
            return False
        return self.pairs_read(0.0) is None or self.sensor_reach() > self.automatic_half_width

    @cached_property
    def automatic_half_width(self) -> float:
        """The radius that holds 0.6 N + 2 other variables: 7 points for 20 members on a line. Else none: 0."""
        radius = self.geometry.reach(round(0.6 * self.members + 2))
        return radius if math.isfinite(radius) else 0.0

    @cached_property
    def _variables_tree(self) -> Tree:
        return space_of(self.geometry).tree(self.geometry.points)

    def _distances_to_variables(self, points: np.ndarray) -> np.ndarray:
        """From each point to the nearest variable that has a place."""
        search, placed = self._variables_tree
        if not len(placed):
            return np.zeros(len(points))
        nearest = placed[search.query(space_of(self.geometry).embed(points))[1]]
        return self.geometry.separation(points, self.geometry.points[nearest])

    def _distances_to_those_read(self, points: np.ndarray) -> np.ndarray:
        """From each sensor to the nearest variable that it reads. It is 0 where that is unknown or costly to find."""
        function = self.operator.function
        is_cheap = function is not None and not function.depends_on_time and len(self.geometry.points) <= _MOST_PROBED
        if not is_cheap or len(points) != self.operator.size or (pairs := self.pairs_read(0.0)) is None:
            return np.zeros(len(points))
        sensors, variables = np.divmod(pairs, len(self.geometry.points))
        distances = np.full(len(points), np.inf)
        np.minimum.at(distances, sensors, self.geometry.separation(points[sensors], self.geometry.points[variables]))
        return np.where(np.isinf(distances), 0, distances)

    def warn_of_far_sensors(self, radius: float) -> None:
        """Warn of those whose given locations are at least this far from every variable, or from all that they read."""
        track = self.clock.track
        if track is None or isinstance(track, MovingTrack) or self._checked.get(radius) is track:
            return
        self._checked[radius] = track
        points = track.points.reshape(-1, track.points.shape[-1])
        distances = self._distances_to_variables(points)
        unreached = "no variable"
        if not (distances >= radius).any():
            distances = self._distances_to_those_read(points)
            unreached = "no variable that it reads"
        far = np.flatnonzero(distances >= radius)
        if not len(far):
            return
        sensors = far % track.points.shape[1]
        place = ", ".join(f"{coordinate:g}" for coordinate in points[far[0]])
        message = (
            f"sensor {sensors[0]} reaches {unreached}: it is at ({place}), {distances[far[0]]:.4g} from the nearest, "
            f"and the localization ends at {radius:.4g}, so a local analysis leaves its readings unused there."
        )
        if others := len(np.unique(sensors)) - 1:
            message += f" So it is with {others} more."
        order = "the geometry's order and unit"
        if isinstance(self.geometry, Sphere):
            order = "the order (latitude, longitude), in degrees"
        warnings.warn(f"{message} Give locations in {order}, or a wider localization", stacklevel=2)

    def gain_tapers(self, half_width: Setting | str) -> tuple[Tensor, Tensor] | None:
        """Among the sensors, and from them to the variables."""
        if (found := self.localization(half_width)) is None:
            return None
        return found.within(self.sensors), found.between(self.sensors, self.geometry.points)

    def localization(self, half_width: Setting | str) -> "Localization | None":
        half_width = self.automatic_half_width if isinstance(half_width, str) else half_width
        if inputs.largest(half_width) == 0:
            return None
        widths = torch.as_tensor(half_width, dtype=self.sample.dtype, device=self.sample.device).reshape(-1)
        self.warn_of_far_sensors(2 * widths[widths > 0].min().item())
        return Localization(self, torch.where(widths > 0, widths, torch.inf))


class Localization:
    """Tapers for each experiment's half-width. Their batch axis has length 1 if all have the same."""

    def __init__(self, layout: Layout, half_widths: Tensor) -> None:
        self.layout, self.geometry, self.half_widths = layout, layout.geometry, half_widths
        self.radius = 2 * half_widths.max().item()

    def taper(self, distances: np.ndarray) -> Tensor:
        lengths = torch.from_numpy(distances).to(self.half_widths)
        ratio = lengths / self.half_widths.reshape(-1, *[1] * lengths.ndim)
        return gaspari_cohn(torch.where(lengths.isinf(), 2, ratio))

    def between(self, one: np.ndarray, other: np.ndarray) -> Tensor:
        return self.taper(self.geometry.distances(one, other))

    def within(self, points: np.ndarray) -> Tensor:
        """The taper among the points, made positive semi-definite: on a short ring or with globals it is not."""
        taper = self.between(points, points)
        values, vectors = linalg.eigh(taper)
        repaired = (vectors * values.clamp(min=0).unsqueeze(-2)) @ vectors.mT
        scales = repaired.diagonal(dim1=-2, dim2=-1).rsqrt()
        return torch.where(values[..., :1, None] < -1e-6, repaired * scales.unsqueeze(-1) * scales.unsqueeze(-2), taper)

    def neighbours(self, centres: np.ndarray, points: np.ndarray) -> tuple[Tensor, Tensor]:
        """The indices [centre, place] of the points near each centre, and their tapers [batch, centre, place]."""
        indices, distances = self.geometry.neighbours(centres, points, self.radius)
        return torch.from_numpy(indices).to(self.half_widths.device), self.taper(distances)
