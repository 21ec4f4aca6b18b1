"""The smoother's step for few members and a noisy model: the past is regressed on the present forecast.

With the past members Z, the forecast's covariance C and their tapered cross-covariance B, the gain is G = B C⁻¹, as in
the Rauch-Tung-Striebel smoother. Whatever the filter does to the forecast then reaches the past through G. Noise is
independent of the past, so its draws count in C and not in B, where they would only add chance correlations.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdarn.analysis.localization.gaussian import GaussianTaper
from torchdarn.analysis.localization.regions import cut_into_cores
from torchdarn.numerics import linalg, statistics
from torchdarn.numerics.covariance import Covariance
from torchdarn.numerics.geometry import Geometry, space_of

_WINDOW = 512  # the variables that a past one is regressed on: all, or so many round its core of a quarter as many
_RIDGE = 1e-9  # of each variance
_VALUES_AT_ONCE = 2**22


class Forecast(NamedTuple):
    """Anomalies [batch, member, state]."""

    whole: Tensor
    before_noise: Tensor  # without the last step's draws
    without_noise: Tensor
    noise: Covariance | None  # of those last draws


def _windows(geometry: Geometry) -> list[tuple[np.ndarray, np.ndarray]]:
    """Cores, each with the variables near it and the global ones."""
    from scipy.spatial import cKDTree

    everything, is_global = np.arange(len(geometry.points)), np.isnan(geometry.points).any(-1)
    if (~is_global).sum() <= _WINDOW:
        return [(everything, everything)]
    places, placed, others = space_of(geometry).on_chords(), everything[~is_global], everything[is_global]
    tree = cKDTree(places[placed])
    cores = cut_into_cores(space_of(geometry).in_proportion(geometry.points), placed, _WINDOW // 4)
    near = [placed[tree.query(places[core].mean(0), _WINDOW)[1]] for core in cores]
    found = [(core, np.union1d(own, np.r_[core, others])) for core, own in zip(cores, near, strict=True)]
    return found + [(others, others)] * (len(others) > 0)


class BackwardRegression:
    def __init__(self, geometry: Geometry, like: Tensor) -> None:
        self._places = torch.from_numpy(np.nan_to_num(space_of(geometry).on_chords())).to(like.device)
        self._is_global = torch.from_numpy(np.isnan(geometry.points).any(-1)).to(like.device)
        self._windows = [[torch.from_numpy(own).to(like.device) for own in pair] for pair in _windows(geometry)]

    def _taper(self, window: Tensor, half_widths: Tensor) -> Tensor:
        places, is_global = self._places[window] - self._places[window[0]], self._is_global[None, window]
        squares = torch.cdist(places, places, compute_mode="donot_use_mm_for_euclid_dist").square()[None]
        return GaussianTaper(squares, is_global).at(torch.zeros_like(half_widths, dtype=torch.int64), half_widths)

    def apply(self, forecast: Forecast, present: Tensor, past: Tensor, half_widths: Tensor) -> Tensor:
        """G times each row of `present` [batch, row, state], for the `past` [batch, member, time, state]."""
        found, count = past.new_empty(*present.shape[:2], *past.shape[2:]), past.shape[1] - 1
        for core, window in self._windows:
            taper, tied = self._taper(window, half_widths.double()), forecast.without_noise[..., window].double()
            sampled = torch.cat([tied, forecast.before_noise[..., window] - tied], dim=1)
            covariance = taper * (sampled.mT @ sampled) / count
            if forecast.noise is not None:
                covariance = covariance + forecast.noise.block(window, window)
            variances = linalg.diagonal(covariance)
            root = linalg.cholesky(covariance + torch.diag_embed(torch.where(variances > 0, _RIDGE * variances, 1)))
            weights = linalg.solve_with_root(root, present[..., window].double().mT).mT.nan_to_num(0, 0, 0)
            taper, times = taper[..., None, torch.searchsorted(window, core)], torch.arange(past.shape[2])
            for some in times.split(max(1, _VALUES_AT_ONCE // taper.numel())):
                own = slice(int(some[0]), int(some[-1]) + 1)
                cross = (tied.mT @ past[:, :, own, core].double().flatten(2) / count).unflatten(2, (len(some), -1))
                found[:, :, own, core] = (weights @ (cross * taper).flatten(2)).unflatten(2, cross.shape[2:]).to(found)
        return found


def carry_back(
    regression: BackwardRegression,
    forecast: Forecast,
    increment: Tensor,
    analysis: Tensor,
    past: Tensor,
    half_widths: Tensor,
) -> tuple[Tensor, Tensor, Tensor]:
    """The past's increments, the anomalies that the forecast explains, and what the analysis leaves of those.

    `increment` and `analysis` are the filter's: the change of the mean, and the members.
    """
    present = torch.cat([increment[:, None], forecast.whole, statistics.split(analysis)[1]], dim=1)
    moved, *parts = regression.apply(forecast, present, past, half_widths).split([1, *[past.shape[1]] * 2], dim=1)
    # A tapered gain is not the members' own best one, and inflation is no news of the past: neither may add variance.
    explained, left, whole = (torch.linalg.vector_norm(own, dim=1, keepdim=True) for own in (*parts, past))
    shrink = (whole / explained).nan_to_num(1).clamp(max=1)
    return (moved * shrink)[:, 0], parts[0] * shrink, parts[1] * shrink * (explained / left).nan_to_num(1).clamp(max=1)
