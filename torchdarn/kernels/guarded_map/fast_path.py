"""The usual cycle of `guarded_map` without tiles: no scan, no alarm, and no rerun of the model.

It calls the kernels that the whole analysis calls, in the same order, and so gives the same bits. But between them it
stays in arrays that it keeps, since a small problem's time goes into making tensors.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdarn.kernels.ensemble import statistics
from torchdarn.kernels.guarded_map import finishing, learning, nonlinearity
from torchdarn.kernels.guarded_map.covariances import fill_covariance, fill_gaussian
from torchdarn.kernels.guarded_map.gauss_newton import fill_best, fill_trials
from torchdarn.kernels.guarded_map.moment_matching import fill_curved
from torchdarn.kernels.guarded_map.square_root import NO_KINDS, fill_concluded
from torchdarn.kernels.jit.bridge import optional, to_array
from torchdarn.numerics import constants
from torchdarn.numerics.draws import Purpose, label
from torchdarn.numerics.host import tensor_of

_EPS, _ROUNDING = float(np.finfo(np.float64).eps), nonlinearity.rounding(torch.float64)
_NO_NUMBERS, _NO_MATRICES = optional(None, 1), optional(None, 3)
_any = np.count_nonzero


class _Memory:
    """As arrays, and as tensors that share them. Two take turns, so each is overwritten by the cycle after next."""

    def __init__(self, like: dict[str, Tensor]) -> None:
        self.arrays = {name: optional(like.get(name), 2).copy() for name in (*learning.LEARNED, *finishing.CLIMATE)}
        self.tensors = {name: torch.from_numpy(own) for name, own in self.arrays.items() if name in like}
        self.learned, self.climate = (tuple(map(self.arrays.get, own)) for own in (learning.LEARNED, finishing.CLIMATE))


class Calm:
    """For the experiments of one `problem`, with the `prior` and the `test` that `MapUpdate` made of it."""

    def __init__(self, filter: Any, problem: Any, prior: Any, test: Any) -> None:
        self.filter, self.prior, pattern, size = filter, prior.problem, prior.problem.pattern, problem.mean.shape[1]
        self.places, self.caps, self.beta = to_array(pattern.places), to_array(prior.caps), to_array(test.beta)
        self.constant = None if pattern.constant is None else to_array(pattern.constant)
        self.distances = (_NO_MATRICES, NO_KINDS) if test.distances is None else tuple(map(to_array, test.distances))
        self.taper, self.bent_limit = optional(prior.taper, 3).copy(), float(filter._through.bent_limit)
        self.climate = None if filter.guard.covariance is None else to_array(filter.guard._variances(problem))
        self.learning = learning.settings_of(filter._learner, size)
        self.finishing = *finishing.settings_of(filter.guard, size), filter._stirs
        self.keys = to_array(problem.draws.keys)
        self.named = learning.places_of_series(filter._learner)
        self.series = filter._tuned_series(problem) | {"model_runs": problem.each(1.0)}
        self.memories = [_Memory(problem.memory), _Memory(problem.memory)]
        self._make_room(len(self.beta), prior.anomalies.shape[1], size, self.places.shape[1])
        self.prior.covariance = torch.from_numpy(self.covariance)

    def _make_room(self, count: int, members: int, size: int, sensors: int) -> None:
        states, misfits = (count, size), (count, sensors)
        self.anomalies, self.after = np.empty((2, count, members, size))
        self.variances, self.covariance = np.empty(states), np.empty((count, size, size))
        self.trust, self.first_cost = np.empty((2, count)), np.empty(count)
        self.curved, self.flags, self.never = (np.zeros(shape, np.bool_) for shape in (misfits, count, (count, 1)))
        self.start = np.zeros(states), np.zeros(count), np.ones(count, np.bool_)
        self.trials = *np.empty((2, count, len(constants.LENGTHS), size)), np.empty((count, 2))
        shapes = states, states, misfits, (count,), (count,)
        self.minima = [(*(np.empty(shape) for shape in shapes), self.flags.copy()) for _ in range(2)]
        self.fields, self.numbers, self.no_weight = np.empty((6, *states)), np.empty((4, count)), np.zeros((count, 1))
        # Views, in the order that `fill_concluded` writes and `fill_learned` reads.
        self.of_points, self.mean = (*self.fields[:4], self.fields[5], self.after, self.never), self.fields[4]
        (self.chi_square, self.slope), self.trusts = self.numbers[2:, :, None], tuple(self.trust)

    def _in_turn(self, memory: dict[str, Tensor]) -> list[_Memory]:
        """The one that holds this memory, and the other."""
        if memory["rate"] is self.memories[1].tensors["rate"]:
            self.memories.reverse()
        elif memory["rate"] is not self.memories[0].tensors["rate"]:
            for name, tensor in self.memories[0].tensors.items():
                tensor.copy_(memory[name])
        return self.memories

    def _fill_covariance(self, problem: Any, anomalies: np.ndarray, half_widths: np.ndarray) -> None:
        update = self.filter._map
        if len(half_widths) and update.taper.gaussian.is_global is None:
            widths = np.where(half_widths < constants.AT_WIDEST * update.taper.widths.widest, half_widths, np.inf)
            fill_gaussian(1 + self.taper.size // 4096, *self.distances, widths[:, 0], self.taper)
        elif len(half_widths):
            self.taper = to_array(update.taper.of(problem, update.partition.whole(problem.mean), update.backend))
        fill_covariance(len(self.beta), anomalies, self.taper, self.covariance)

    def _slopes(self, observed: Any, states: np.ndarray) -> np.ndarray:
        if self.constant is not None:
            return self.constant * to_array(observed.whitener)[:, :, None]
        self.prior.observed, self.prior.background = observed, tensor_of(states)
        return to_array(self.prior.slopes())

    def _minimum(self, problem: Any, mean: np.ndarray, anomalies: np.ndarray, sensors: np.ndarray) -> Any:
        """`scan.prepare` and `minimise`: the minimum, and the slopes there. None if the operator is not as expected."""
        observed, count, (origin, counts, active) = problem.observed, len(mean), self.start
        slopes, misfit = self._slopes(observed, mean), to_array(observed.misfit(problem.mean))
        given = self.places, slopes, anomalies, to_array(problem.misfits), misfit
        fill_curved(count, *given, constants.CURVED if self.constant is None else _EPS, self.curved, self.first_cost)
        if _any(self.curved):
            return None
        state: Any = origin, origin, misfit, self.first_cost, counts, active
        shifts, controls, predicted = self.trials
        while True:
            fill_trials(count, self.covariance, self.places, slopes, *state[:3], state[5], shifts, controls, predicted)
            misfits = to_array(observed.misfit(tensor_of(mean[:, None] + shifts)))
            after: Any = self.minima[state is self.minima[0]]
            fill_best(count, (shifts, controls, misfits, predicted), (sensors, *state[3:5], self.caps), state[5], after)
            if self.constant is None:
                slopes = self._slopes(observed, mean + after[0])
            elif _any((abs(after[3] - predicted[:, 0]) > _EPS**0.5 * (1 + after[3])) & state[5]):  # as `_iteration`
                return None
            if not _any((state := after)[5]):
                return state, slopes

    def _updated(self, problem: Any, mean: np.ndarray, old: _Memory) -> tuple[np.ndarray, ...] | None:
        """`MapUpdate.guarded` and `ThroughModel.needed`. Returns what `fill_learned` takes."""
        count, sensors = len(mean), to_array(problem.observed.count)
        bend = to_array(self.filter._window.measured(problem)[0])
        given = to_array(problem.ensemble), mean, bend, *old.learned[:2]
        nonlinearity.fill_checked(count, given, _ROUNDING, self.anomalies, self.variances, self.trust)
        anomalies, self.prior_variances = self.anomalies, self.variances
        if _any(old.arrays["widening"]):
            problem.variances = tensor_of(self.variances.copy())
            problem = self.filter._widened(problem)
            anomalies, self.prior_variances = to_array(problem.anomalies), to_array(problem.variances)
        self._fill_covariance(problem, anomalies, old.arrays["half_width"])
        if (found := self._minimum(problem, mean, anomalies, sensors)) is None:
            return None
        (shift, _, misfit, cost, counts, _), slopes = found
        given = self.covariance, self.places, slopes, mean, sensors, anomalies, shift, misfit, cost
        test = self.beta, self.trusts[1], old.arrays["noise_sums"], _NO_NUMBERS, self.taper, *self.distances
        fill_concluded(count, given, test, (self.after, _NO_MATRICES, self.fields, self.numbers, self.flags))
        if self.filter.guard.widen and _any(self.flags):
            return None
        given = mean, self.prior_variances, self.after, bend, self.never
        nonlinearity.fill_is_bent(count, given, _ROUNDING, self.bent_limit, self.flags)
        of_regions = self.chi_square, sensors[:, None], self.slope, self.no_weight, counts[:, None]
        return None if _any(self.flags) else of_regions + self.of_points

    def __call__(self, problem: Any) -> tuple[tuple, dict[str, Tensor], dict[str, Tensor]] | None:
        """Mirrors `GuardedMAP._analysed_in_full`: a `Joined`, the series and the memory. None if it is not calm."""
        filter, mean, (old, new) = self.filter, to_array(problem.mean), self._in_turn(problem.memory)
        if (found := self._updated(problem, mean, old)) is None:
            return None
        count, climate = len(mean), old.climate[1] if self.climate is None else self.climate
        inflated = np.empty(self.after.shape) if filter._learner.inflates else _NO_MATRICES
        series = np.empty((6, count))  # those of `fill_learned`, and the share that was bounded
        about, before = (*learning.observed_by(problem), self.prior_variances, climate), self.trusts + old.learned[2:]
        learning.fill_learned(count, found, about, *self.learning, before, new.learned, (inflated, series))
        if self.prior_variances is not self.variances and filter.guard.widen:
            new.tensors["widening"].copy_(filter._passed_on(problem, new.tensors["widening"]))
        inflated = to_array(filter._inflated(problem, tensor_of(inflated if len(inflated) else self.after)))
        given = mean, self.anomalies, climate, self.mean, self.mean, inflated, new.learned[0], self.keys
        out = np.empty(mean.shape), np.empty(inflated.shape), series[5], self.flags
        key = label(Purpose.ROTATION, problem.step)
        finishing.fill_finished(count, given, *self.finishing, key, old.climate, new.climate, out)
        if _any(self.flags):
            return None
        named = self.series | {name: torch.from_numpy(series[place]) for name, place in self.named}
        if filter.guard.bounds is not None:
            named["bounded"] = torch.from_numpy(out[2])
        centre, anomalies = tensor_of(out[0]), tensor_of(out[1])
        members, spread = statistics.joined(centre, anomalies)
        opened = filter._window.opened(members, problem.step, centre)
        return (centre, anomalies, members, spread), named, new.tensors | opened
