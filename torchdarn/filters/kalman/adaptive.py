"""Adaptive inflation and localization for filters that see the operator only through their members."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchdarn.analysis.adaptive import noise_scale, tuning
from torchdarn.analysis.adaptive.evidence import Evidence
from torchdarn.analysis.adaptive.half_width import Widths
from torchdarn.analysis.localization.layout import Layout
from torchdarn.analysis.problem import Analysis, Context, Memory, Problem
from torchdarn.analysis.window import Window
from torchdarn.filters.base import Filter
from torchdarn.filters.guarded_map.domains.tapers import GaussianTaper
from torchdarn.filters.guarded_map.domains.tiles import SMALLEST_TILED, cut_into_cores
from torchdarn.filters.guarded_map.gauss_newton import Linearisation
from torchdarn.numerics import linalg, memory_limit, statistics
from torchdarn.numerics.covariance import take
from torchdarn.numerics.geometry import gaspari_cohn
from torchdarn.numerics.padding import pad_lists
from torchdarn.solvers.jacobians import is_tall


def _nearest(layout: Layout, points: np.ndarray) -> np.ndarray:
    tree, placed = layout.geometry._tree(layout.sensors)
    return (
        placed[tree.query(layout.geometry._embedded(points))[1]]
        if len(placed)
        else np.zeros(len(points), dtype=np.int64)
    )


def _untapered_evidence(problem: Problem) -> Evidence:
    """In the space of the members, where the prior is I and the Jacobian Sᵀ."""
    innovation, scaled = statistics.scaled_anomalies(problem.misfits.detach())
    linear = Linearisation.of(scaled.mT, torch.diag_embed(torch.ones_like(scaled[..., 0])))
    found = Evidence.of(linear.reduced(innovation), problem.observed.count, linear, noise_scale.of(problem.memory))
    return Evidence(*(part.reshape(len(part), -1)[:, :1] for part in found))


class _SensorRegions:
    """The sensors in groups, each with a likelihood of its own. A variable belongs with its nearest sensor."""

    def __init__(self, layout: Layout, regional: bool, batch: int) -> None:
        like, everything = layout.sample, np.arange(len(layout.sensors))
        groups = cut_into_cores(np.nan_to_num(layout.sensors), everything) if regional else [everything]
        sensors, real = pad_lists(groups)
        memory_limit.require(12 * batch * sensors.size * sensors.shape[1], like)
        regions = np.nonzero(real)[0][np.argsort(sensors[real])]
        arrays = sensors, real, regions, regions[_nearest(layout, layout.geometry.points)]
        tensors = (torch.from_numpy(array).to(like.device) for array in arrays)
        self.sensors, self.real, self.of_sensors, self.of_variables = tensors
        self.taper = GaussianTaper.among(layout.geometry, layout.sensors[sensors], self.real, like)

    def evidence(self, problem: Problem, half_widths: Tensor) -> Evidence:
        """`half_widths` is [batch, region], and infinite for no taper."""
        (batch, regions), present = half_widths.shape, problem.observed.present
        used = self.real.expand(batch, -1, -1) if present is None else self.real & present[:, self.sensors]
        used = used.flatten(0, 1).to(half_widths.dtype)
        misfits = problem.misfits.detach()[..., self.sensors].transpose(1, 2).flatten(0, 1) * used[:, None]
        innovation, scaled = statistics.scaled_anomalies(misfits)
        own = torch.arange(batch * regions, device=used.device) % regions
        taper, count = self.taper.at(own, half_widths.flatten()), used.sum(-1)
        linear = Linearisation.of(torch.diag_embed(used), taper * (scaled.mT @ scaled))
        scale = noise_scale.of(problem.memory).repeat_interleave(regions)
        found = Evidence.of(innovation, count, linear, scale, squared_distances=take(self.taper.squares, own))
        found = Evidence(*(part.reshape(batch, regions, -1)[..., 0] for part in found))
        # One variable's update draws on only this share of the region.
        share = ((linalg.apply(taper, used) * used).sum(-1) / count.clamp(min=1).square()).reshape(batch, regions)
        return found._replace(
            increment=(share * found.increment)[:, self.of_variables],
            freedom=(share * found.freedom)[:, self.of_variables],
            information=(share.square() * found.information)[:, self.of_variables],
        )


class AdaptiveFilter(Filter):
    """A filter that tapers on neighbour lists, and that may learn its half-width and inflation as `GuardedMAP` does."""

    _can_localize = _can_adapt = True
    _widths: Widths | None = None

    def _prepare_tuning(self, context: Context) -> Widths | None:
        """Returns the range of the half-width, if that is learned."""
        layout, (batch, members, size) = context.layout, context.first_ensemble.shape
        self._tuning, self._regions, widths = None, None, None
        if not (self._learns_inflation or self._learns_half_width):
            return None
        if not self._learns_half_width:
            if layout.localization(self.localization) is not None:
                self._regions = _SensorRegions(layout, size >= SMALLEST_TILED, batch)
        elif members <= size or not is_tall(context.operator.size, size):  # else a taper could only cost
            widths = self._widths = self._widths or Widths.of(context, may_cut=True)  # once, as it runs the model
            regional = widths is not None and widths.regional
            self._regions = None if widths is None else _SensorRegions(layout, regional, batch)
        count = 1 if self._regions is None else len(self._regions.sensors)
        self._tuning = tuning.Tuning(context, Window(context, may_rerun=False), count, widths)
        return widths

    def _prepare_neighbours(self, context: Context, places: Callable[[], tuple[np.ndarray, np.ndarray]]) -> None:
        """`places` gives the centres and the points. It is called only if needed, as finding the sensors is costly."""
        layout, self._near = context.layout, None
        if (widths := self._prepare_tuning(context)) is not None:
            radius = 2 * widths.widest if widths.regional else np.inf
            indices, distances = layout.geometry.neighbours(*places(), radius)
            self._near = (
                torch.from_numpy(indices).to(layout.sample.device),
                torch.from_numpy(distances).to(layout.sample),
            )
        elif not self._learns_half_width and (localization := layout.localization(self.localization)) is not None:
            self._near = localization.neighbours(*places())

    def _half_widths(self, problem: Problem) -> Tensor:
        """[batch, region]; infinite for no taper."""
        assert self._tuning is not None
        if self._tuning.widths is not None:
            return self._tuning.widths.effective(problem.memory["half_width"])
        given = self._tuned_series(problem)["half_width"].detach()[:, None].expand(-1, self._tuning.regions)
        return torch.where(given > 0, given, torch.inf)

    def _neighbours(self, problem: Problem, of_sensors: bool) -> tuple[Tensor, Tensor] | None:
        """The indices [centre, place] near each variable or each sensor, and their tapers [batch, centre, place]."""
        if self._near is None:
            return None
        if not self._learns_half_width:
            return self._near[0], take(self._near[1], problem.rows)
        assert self._regions is not None
        regions = self._regions.of_sensors if of_sensors else self._regions.of_variables
        (indices, distances), half_widths = self._near, self._half_widths(problem)[:, regions, None]
        return indices, gaspari_cohn(torch.where(distances.isinf(), 2, distances / half_widths))

    def _memory_from(self, ensemble: Tensor, step: int) -> Memory:
        return {} if self._tuning is None else self._tuning.first_memory(ensemble, step)

    def _guarded_update(self, problem: Problem) -> Analysis:
        analysis = super()._guarded_update(problem)
        if self._tuning is None:
            return analysis
        problem = self._tuning.checked(problem, self._tuning.window.measured(problem)[0])
        regions, alarms = self._regions, analysis.series.get("guard_weight", problem.each(0.0)) > 0
        evidence = (
            _untapered_evidence(problem) if regions is None else regions.evidence(problem, self._half_widths(problem))
        )
        memory = self._tuning.weighed(problem, evidence, alarms)
        analysis.series |= self._tuned_series(problem)
        if self._learns_inflation:
            analysis.anomalies, analysis.series["inflation"] = self._tuning.inflated(
                memory, evidence, analysis.anomalies, problem.variances
            )
        return replace(analysis, memory=memory | self._tuning.learned(memory, evidence, alarms[:, None]))

    def _analyse(self, problem: Problem) -> Analysis:
        analysis = super()._analyse(problem)
        if self._tuning is not None:
            analysis.memory |= self._tuning.window.opened(analysis.ensemble, problem.step)
        return analysis
