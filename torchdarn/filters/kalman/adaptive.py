"""Adaptive inflation and localization for filters that see the operator only through their members."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchdarn.analysis.adaptive import linear_gaussian, tuning
from torchdarn.analysis.adaptive.evidence import Evidence
from torchdarn.analysis.adaptive.half_width import HalfWidthRange, LearnedHalfWidth
from torchdarn.analysis.adaptive.inflation_gain import InflationGain
from torchdarn.analysis.adaptive.noise_scale import NoiseScale, noise_factor
from torchdarn.analysis.localization.gaussian import GaussianTaper
from torchdarn.analysis.localization.layout import Layout, is_adaptive
from torchdarn.analysis.localization.regions import SMALLEST_TILED, cut_into_cores
from torchdarn.analysis.memory import Memory
from torchdarn.analysis.problem import Analysis, Context, Problem
from torchdarn.analysis.window import Window
from torchdarn.filters.contract import Filter
from torchdarn.numerics import linalg, memory_limit, statistics
from torchdarn.numerics.covariance import take
from torchdarn.numerics.geometry import gaspari_cohn, space_of
from torchdarn.numerics.padding import pad_lists
from torchdarn.solvers.jacobians import is_tall
from torchdarn.solvers.linearisation import Linearisation


def _nearest(layout: Layout, points: np.ndarray) -> np.ndarray:
    tree, placed = space_of(layout.geometry).tree(layout.sensors)
    return (
        placed[tree.query(space_of(layout.geometry).embed(points))[1]]
        if len(placed)
        else np.zeros(len(points), dtype=np.int64)
    )


def _untapered_evidence(problem: Problem) -> Evidence:
    """In the space of the members, where the prior is I and the Jacobian Sᵀ."""
    innovation, scaled = statistics.scaled_anomalies(problem.misfits.detach())
    linear = Linearisation.of(scaled.mT, torch.diag_embed(torch.ones_like(scaled[..., 0])))
    found = Evidence.of(
        linear.reduce(innovation), problem.observed.count, linear, noise_factor(NoiseScale.read(problem.memory).sums)
    )
    return Evidence(*(part.reshape(len(part), -1)[:, :1] for part in found))


class _SensorRegions:
    """The sensors in groups, each with a likelihood of its own. A variable belongs with its nearest sensor."""

    def __init__(self, layout: Layout, regional: bool, batch: int) -> None:
        like, everything = layout.sample, np.arange(len(layout.sensors))
        places = space_of(layout.geometry).in_proportion(np.nan_to_num(layout.sensors))
        groups = cut_into_cores(places, everything) if regional else [everything]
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
        scale = noise_factor(NoiseScale.read(problem.memory).sums).repeat_interleave(regions)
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

    _widths: HalfWidthRange | None = None

    def _prepare_tuning(self, context: Context) -> HalfWidthRange | None:
        """Returns the range of the half-width, if that is learned."""
        layout, (batch, members, size) = context.layout, context.first_ensemble.shape
        self._tuning, self._regions, widths = None, None, None
        if not (is_adaptive(self.inflation) or is_adaptive(self.localization)):
            return None
        if not is_adaptive(self.localization):
            if layout.localization(self.localization) is not None:
                self._regions = _SensorRegions(layout, size >= SMALLEST_TILED, batch)
        elif members <= size or not is_tall(context.operator.size, size):  # else a taper could only cost
            # Only once, as it runs the model.
            widths = self._widths = self._widths or HalfWidthRange.of(context, may_cut=True)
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
        elif (
            not is_adaptive(self.localization) and (localization := layout.localization(self.localization)) is not None
        ):
            self._near = localization.neighbours(*places())

    def _known_series(self, problem: Problem) -> dict[str, Tensor]:
        return tuning.known_series(problem, self.inflation, self.localization, self._context.layout)

    def _half_widths(self, problem: Problem) -> Tensor:
        """[batch, region]; infinite for no taper."""
        assert self._tuning is not None
        if self._tuning.widths is not None:
            return self._tuning.widths.effective(LearnedHalfWidth.read(problem.memory).value)
        given = self._known_series(problem)["half_width"].detach()[:, None].expand(-1, self._tuning.regions)
        return torch.where(given > 0, given, torch.inf)

    def _neighbours(self, problem: Problem, of_sensors: bool) -> tuple[Tensor, Tensor] | None:
        """The indices [centre, place] near each variable or each sensor, and their tapers [batch, centre, place]."""
        if self._near is None:
            return None
        if not is_adaptive(self.localization):
            return self._near[0], take(self._near[1], problem.rows)
        assert self._regions is not None
        regions = self._regions.of_sensors if of_sensors else self._regions.of_variables
        (indices, distances), half_widths = self._near, self._half_widths(problem)[:, regions, None]
        return indices, gaspari_cohn(torch.where(distances.isinf(), 2, distances / half_widths))

    def _start_memory(self, ensemble: Tensor, step: int) -> Memory:
        return {} if self._tuning is None else self._tuning.start_memory(ensemble, step)

    def _learn(self, learner: tuning.Tuning, problem: Problem, analysis: Analysis) -> Analysis:
        """The analysis with its adaptive inflation, and with all that was learned as its memory."""
        problem = linear_gaussian.check_model(problem, learner.window.measure_nonlinearity(problem)[0])
        regions, rejected = self._regions, analysis.series.get("guard_weight", problem.each(0.0)) > 0
        evidence = (
            _untapered_evidence(problem) if regions is None else regions.evidence(problem, self._half_widths(problem))
        )
        memory = tuning.weigh_innovations(problem, evidence, rejected)
        analysis.series |= self._known_series(problem)
        if is_adaptive(self.inflation):
            spared = linear_gaussian.LinearGaussianMode.read(memory).holds
            analysis.anomalies, analysis.series["inflation"] = InflationGain.read(memory).inflate(
                evidence, analysis.anomalies, problem.variances, spared
            )
        return replace(analysis, memory=memory | learner.learn(memory, evidence, rejected[:, None]))

    def _analyse(self, problem: Problem) -> Analysis:
        if self._tuning is None:
            return super()._analyse(problem)
        analysis = self._learn(self._tuning, problem, self._update_under_guard(problem))
        analysis = self._inflate_and_bound(problem, analysis)
        analysis.memory |= self._tuning.window.open(analysis.ensemble, problem.step).entries()
        return analysis
