"""The mathematics behind a `Geometry`: a flat space that may wrap, or a sphere. Points are [..., dimension]."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from scipy.spatial import cKDTree


class Tree(NamedTuple):
    search: "cKDTree"
    placed: np.ndarray  # the indices of the points in it: those that are not global


def _find_placed(points: np.ndarray) -> np.ndarray:
    return np.flatnonzero(~np.isnan(points).any(-1))


@dataclass(frozen=True)
class FlatSpace:
    points: np.ndarray  # of the state's variables
    periods: np.ndarray  # 0 where a dimension does not wrap
    scales: np.ndarray  # the distance that one unit of each dimension counts as

    def separation(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        squares = np.zeros(())
        for dimension, (period, scale) in enumerate(zip(self.periods, self.scales, strict=True)):
            gaps = np.abs(one[..., dimension] - other[..., dimension])
            gaps = np.minimum(gaps % period, period - gaps % period) if period else gaps
            squares = squares + np.square(gaps if scale == 1 else gaps * scale)
        return np.nan_to_num(np.sqrt(squares))

    def chords(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        """Between matching points."""
        return np.sqrt(self._squared_chords(one - other))

    def squared_chords(self, points: np.ndarray) -> np.ndarray:
        """Between all pairs, with each coordinate that wraps bent into a circle. 0 for a global point."""
        return self._squared_chords(points[..., :, None, :] - points[..., None, :, :])

    def _squared_chords(self, gaps: np.ndarray) -> np.ndarray:
        lengths = np.where(self.periods > 0, self.periods, 1)
        chords = np.where(self.periods > 0, lengths / np.pi * np.sin(np.pi * gaps / lengths), gaps)
        return np.nan_to_num(np.square(chords * self.scales).sum(-1))

    def shapes(self, windows: np.ndarray) -> np.ndarray:
        """The same for two windows [window, point, dimension] only if the distances within them are."""
        return windows - windows[:, :1]

    def on_chords(self) -> np.ndarray:
        """The points in a space whose distances are those chords."""
        wraps = self.periods > 0
        radii = self.periods[wraps] / (2 * np.pi)
        angles = self.points[:, wraps] / radii
        radii = radii * self.scales[wraps]
        return np.hstack([(self.points * self.scales)[:, ~wraps], radii * np.cos(angles), radii * np.sin(angles)])

    def in_proportion(self, points: np.ndarray) -> np.ndarray:
        """The points with about the same unit of distance in every dimension."""
        return points * self.scales

    def _places(self) -> np.ndarray:
        return np.unique(self.points[_find_placed(self.points)] * (self.scales > 0), axis=0)

    def extent(self) -> float:
        """About the largest distance between two variables."""
        places = self._places()
        sides = np.ptp(places, axis=0) if len(places) else np.zeros_like(self.periods)
        sides = np.where(self.periods > 0, np.minimum(sides, self.periods / 2), sides)
        return float(np.linalg.norm(sides * self.scales))

    def spacing(self) -> float:
        """The typical distance from one place to the next. Several variables may share a place."""
        return replace(self, points=self._places()).reach(1)

    def embed(self, points: np.ndarray) -> np.ndarray:
        """In the space of a `tree`."""
        return np.nan_to_num(points) * self.scales

    def chord(self, distance: float) -> float:
        """A distance as a `tree` measures it."""
        return distance

    def tree(self, points: np.ndarray) -> Tree:
        from scipy.spatial import cKDTree

        placed = _find_placed(points)
        scaled = points[placed] * self.scales
        periods = self.periods * self.scales
        lengths = np.where(periods > 0, periods, np.inf)
        inside = np.where(periods > 0, scaled % lengths % lengths, scaled)
        return Tree(cKDTree(inside, boxsize=periods if periods.any() else None), placed)

    def pairs_within(self, centres: np.ndarray, tree: Tree, radius: float) -> tuple[np.ndarray, np.ndarray]:
        """The centres and the points of a `tree` that are less than the radius apart, in no order. None is global."""
        pairs = self.tree(centres).search.sparse_distance_matrix(tree.search, self.chord(radius), output_type="ndarray")
        nearer = pairs["v"] < self.chord(radius)
        return pairs["i"][nearer], tree.placed[pairs["j"][nearer]]

    def reach(self, count: int) -> float:
        search, placed = self.tree(self.points)
        if count >= len(placed):
            return np.inf
        sample = search.data[:: max(1, len(placed) // 256)]
        return float(np.median(search.query(sample, k=[count + 1])[0])) or np.inf


def unit_vectors(points: np.ndarray) -> np.ndarray:
    north, east = np.radians(points[..., 0]), np.radians(points[..., 1])
    return np.stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)], axis=-1)


@dataclass(frozen=True)
class SphericalSpace(FlatSpace):
    """Its points are (latitude, longitude) in degrees."""

    radius: float

    def _arc(self, chords: np.ndarray | np.floating | float) -> np.ndarray:
        return 2 * self.radius * np.arcsin(np.minimum(chords / (2 * self.radius), 1))

    def chords(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        return self.radius * np.nan_to_num(np.linalg.norm(unit_vectors(one) - unit_vectors(other), axis=-1))

    def separation(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        return self._arc(self.chords(one, other))

    def squared_chords(self, points: np.ndarray) -> np.ndarray:
        return np.square(self.chords(points[..., :, None, :], points[..., None, :, :]))

    def shapes(self, windows: np.ndarray) -> np.ndarray:
        return windows - windows[:, :1] * (np.arange(windows.shape[-1]) > 0)

    def on_chords(self) -> np.ndarray:
        return self.embed(self.points)

    def in_proportion(self, points: np.ndarray) -> np.ndarray:
        return np.hstack([points[:, :2], np.degrees(points[:, 2:] * self.scales[2:] / self.radius)])

    def extent(self) -> float:
        places = self._places()
        return float(self._arc(np.linalg.norm(np.ptp(self.embed(places), axis=0)))) if len(places) else 0.0

    def embed(self, points: np.ndarray) -> np.ndarray:
        return self.radius * np.nan_to_num(unit_vectors(points))

    def chord(self, distance: float) -> float:
        return distance if distance >= np.pi * self.radius else 2 * self.radius * np.sin(distance / (2 * self.radius))

    def tree(self, points: np.ndarray) -> Tree:
        from scipy.spatial import cKDTree

        placed = _find_placed(points)
        return Tree(cKDTree(self.embed(points[placed])), placed)

    def reach(self, count: int) -> float:
        chord = super().reach(count)
        return float(self._arc(chord)) if np.isfinite(chord) else chord


@dataclass(frozen=True)
class LayeredSpace(SphericalSpace):
    """A sphere with further dimensions, such as depth. Those are at right angles to the arc on its surface."""

    def _levels(self, points: np.ndarray) -> np.ndarray:
        return FlatSpace(points[:, 2:], self.periods[2:], self.scales[2:]).on_chords()

    def _across(self) -> FlatSpace:
        return FlatSpace(self.points[:, 2:], self.periods[2:], self.scales[2:])

    def chords(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        found = np.hypot(super().chords(one, other), self._across().chords(one[..., 2:], other[..., 2:]))
        return found * _are_placed(one, other)

    def separation(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        arcs = self._arc(super().chords(one, other))
        return np.hypot(arcs, self._across().separation(one[..., 2:], other[..., 2:])) * _are_placed(one, other)

    def extent(self) -> float:
        surface = SphericalSpace(self.points[:, :2], self.periods[:2], self.scales[:2], self.radius)
        return float(np.hypot(surface.extent(), self._across().extent()))

    def embed(self, points: np.ndarray) -> np.ndarray:
        return np.hstack([super().embed(points), np.nan_to_num(self._levels(points))])

    def chord(self, distance: float) -> float:
        """A distance may lie all across the levels, where it is not bent. So a search finds a little too much."""
        return distance

    def reach(self, count: int) -> float:
        search, placed = self.tree(self.points)
        if count >= len(placed):
            return np.inf
        sample = placed[:: max(1, len(placed) // 256)]
        found = placed[search.query(self.embed(self.points[sample]), k=[count + 1])[1][:, 0]]
        return float(np.median(self.separation(self.points[sample], self.points[found]))) or np.inf


def _are_placed(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return ~(np.isnan(one).any(-1) | np.isnan(other).any(-1))
