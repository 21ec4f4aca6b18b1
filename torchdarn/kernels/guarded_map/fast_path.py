"""Between a run's tensors and the kernel of `guarded_map`'s whole cycles.

An experiment that needs more than the kernel does, such as moment matching or step 5, goes through `cycle` instead.
"""

import math

import numpy as np
import torch

from torchdarn.analysis.cycles import Completed, Cycles
from torchdarn.analysis.memory import Memory
from torchdarn.analysis.problem import Analysis, Joined, Problem
from torchdarn.analysis.window import WindowStart
from torchdarn.filters.guarded_map import cusum_inflation, cycle, local_prior, outer_loop
from torchdarn.filters.guarded_map.domains.tapers import LearnedTaper
from torchdarn.filters.guarded_map.setup import Setup
from torchdarn.kernels.ensemble import cycles as shared
from torchdarn.kernels.ensemble import statistics
from torchdarn.kernels.ensemble.operators import as_arrays
from torchdarn.kernels.guarded_map import finishing, learning
from torchdarn.kernels.guarded_map.cycles import STALE, fill_cycles
from torchdarn.kernels.jit.bridge import ALL_PRESENT, Arrays, optional, to_array
from torchdarn.kernels.jit.threads import workers
from torchdarn.models.base import Route
from torchdarn.numerics import host
from torchdarn.numerics.draws import Purpose, label

_KEYS, _NO_MATRICES = (*learning.LEARNED_KEYS, *finishing.FINISHED_KEYS), optional(None, 3)


class _Packed:
    """The memory as one vector, and tensors that share it. Two take turns, so each lasts until the cycle after next."""

    def __init__(self, like: Memory) -> None:
        count = len(like[_KEYS[0]])
        widths = np.array([like[name].numel() // count if name in like else 0 for name in _KEYS])
        self.vector, self.places = (
            np.zeros(count * widths.sum()),
            np.stack([count * (widths.cumsum() - widths), widths], 1),
        )
        parts = zip(_KEYS, torch.from_numpy(self.vector).split((count * widths).tolist()), strict=True)
        self.tensors = {name: part.view(like[name].shape) for name, part in parts if name in like}


class Workspace:
    """For the experiments of one `problem`."""

    def __init__(self, setup: Setup, problem: Problem) -> None:
        self.setup, self.rows, self.domains = setup, problem.rows, setup.partition.whole(problem.mean)
        size, taper, settings = problem.mean.shape[1], setup.taper, setup.settings
        self.packed = [_Packed(problem.memory), _Packed(problem.memory)]
        self.learns_taper = isinstance(taper, LearnedTaper) and taper.gaussian.is_global is None
        squares, widest = (
            (to_array(taper.gaussian.squares), taper.widths.widest)
            if isinstance(taper, LearnedTaper)
            else (_NO_MATRICES, 0)
        )
        caps, beta, factors = (
            to_array(problem.each(math.nan if isinstance(own, str) else own))
            for own in (settings.max_iterations, settings.beta, settings.inflation)
        )
        stages, self.keys = to_array(outer_loop.most_stages(setup, problem)), to_array(problem.draws.keys)
        self.outer_limits = np.where(stages > 1, float(outer_loop.starting_limit(setup)), math.inf)
        self.fixed = (
            (caps, beta, stages, squares, float(widest), setup.mechanisms.chi_square_test, setup.window.noisy),
            factors,
            optional(None if setup.guard.covariance is None else setup.guard.variances(problem), 2),
            self.packed[0].places,
            learning.constant_arguments(setup, size),
            (*finishing.constant_arguments(setup, size), setup.is_linear_field),
        )
        self.known_series = setup.known_series(problem)
        self.series_places = [*learning.places_of_series(setup), ("model_runs", 6)]
        self.series_places += [("bounded", 5)] * finishing.has_any(setup.guard.bounds)

    def _old_and_new(self, memory: Memory) -> list[_Packed]:
        """The one that holds this memory, and the other."""
        if memory[_KEYS[0]] is self.packed[1].tensors[_KEYS[0]]:
            self.packed.reverse()
        elif memory[_KEYS[0]] is not self.packed[0].tensors[_KEYS[0]]:
            for name, tensor in self.packed[0].tensors.items():
                tensor.copy_(memory[name])
        return self.packed

    def _extras(self, forecast: Problem) -> tuple[Arrays, np.ndarray]:
        """What the kernel leaves to the steps' own code. With a known Q, that is the inflated members, the anomalies of
        P, and Q; and the taper, unless it is a plain learned one. With those come the limits for the outer loop."""
        setup, prior, limits = self.setup, forecast, self.outer_limits
        inflated = sampled = noise = tapers = _NO_MATRICES
        if setup.window.noisy:
            prior = cusum_inflation.inflate_prior(setup, forecast)
            inflated, limits = (
                to_array(prior.ensemble),
                np.where(to_array(outer_loop.trusts_model(setup, prior)), limits, math.inf),
            )
        if prior.before_noise is not None:
            anomalies, factors = local_prior.split_off_noise(setup, prior, lambda whole: whole)
            known = self.domains.block(setup.model_noise(prior), prior.rows, anomalies.shape[-1])
            sampled, noise = to_array(anomalies), to_array(known * local_prior.outer_products(factors))
        if setup.taper is not None and not self.learns_taper:
            tapers = to_array(setup.taper.of(prior, self.domains, setup.backend))
        return (inflated, sampled, noise, tapers), limits

    def _run(
        self,
        problem: Problem,
        steps: list[int],
        course: shared.Course,
        window: Arrays,
        values: np.ndarray,
        record: Arrays,
    ) -> tuple[np.ndarray, Arrays]:
        """The cycles that each experiment has reached, and the `out` of `fill_cycles`."""
        path, observed, count = self.setup.fast_path, problem.observed, len(values)
        (extras, limits), old = self._extras(problem), self._old_and_new(problem.memory)[0].vector
        start = *window, limits, self.keys, np.array([label(Purpose.ROTATION, step) for step in steps])
        present = ALL_PRESENT if observed.present is None else to_array(observed.present)
        operator = as_arrays(path.operator.for_cycle(observed, problem.mean))
        sensors = operator, *path.pattern, values, to_array(observed.whitener), present, to_array(observed.count)
        out = (
            np.empty((len(steps) + 1, len(old))),
            np.empty((7, len(steps), count)),
            np.empty(window[0].shape),
            np.empty(count),
        )
        out[0][:], reached = old, np.empty(count, np.int64)
        fill_cycles(count, workers(count), course, start, sensors, extras, self.fixed, record, out, reached)
        return reached, out

    def _model(self, problem: Problem, start: WindowStart, opened: np.ndarray) -> tuple[tuple, np.ndarray]:
        """Its program over the longest window, and where in that each window opens."""
        window, program = self.setup.window, None
        if start.centre is not None and window.reruns and (forecaster := window.context.forecaster) is not None:
            route = Route(
                range(min(opened.tolist()), problem.step), problem.rows, forecaster.varies_inputs, False, None
            )
            states = host.with_member(start.ensemble, start.centre) if forecaster.varies_inputs else start.ensemble
            program = forecaster.model.program_for(states, route)
        if program is None:
            return shared.NO_MODEL, np.full(len(opened), -1)
        return tuple(program), opened - (problem.step + 1 - len(program.ends))

    def analyse(self, problem: Problem) -> Analysis | None:
        """None if the steps are to take all experiments."""
        setup, start = self.setup, WindowStart.read(problem.memory)
        if (record := shared.record_of_one(problem)) is None:
            return None
        model, opened = self._model(problem, start, to_array(start.step))
        window = to_array(start.ensemble), record[1][0], opened, to_array(setup.window.measure_nonlinearity(problem)[0])
        values = to_array(problem.observed.values)[:, None]
        reached, (memory, series, anomalies, spread) = self._run(
            problem, [problem.step], shared.course_of_one(model), window, values, record
        )
        counts = reached.tolist()
        setup.fast_path.note_comparison(problem.step, STALE not in counts)
        if STALE in counts or 1 not in counts:
            return None
        new = self.packed[1]
        new.vector[:] = memory[1]
        named = self.known_series | {name: torch.from_numpy(series[place, 0]) for name, place in self.series_places}
        joined = Joined(*map(host.tensor_of, (record[3][0], anomalies, record[4][0], spread)))
        if 0 in counts:
            other = cycle.analyse(setup, problem.take(at := torch.from_numpy(np.flatnonzero(reached == 0))))
            joined.mean[at], joined.anomalies[at] = other.mean, other.anomalies
            joined.ensemble[at], joined.spread[at] = statistics.join(other.mean, other.anomalies)  # type: ignore[assignment]
            named = {name: own.index_copy(0, at, other.series[name]) for name, own in named.items()}
            for name, tensor in new.tensors.items():
                tensor[at] = other.memory[name]
        return joined.to_analysis(
            named, new.tensors | setup.window.open(joined.ensemble, problem.step, joined.mean).entries()
        )

    def run_cycles(self, cycles: Cycles) -> Completed:
        problem, start, record = cycles.start, WindowStart.read(cycles.start.memory), shared.empty_record(cycles)
        assert start.centre is not None
        if start.shared_step() != problem.step:  # some experiment has missed an analysis
            return shared.completed(record, 0, {}, {})
        window = to_array(problem.ensemble), to_array(start.centre), np.zeros(len(self.keys), np.int64), record[3][0]
        reached, (memory, series, _, _) = self._run(
            problem, cycles.steps, shared.course_of(cycles), window, cycles.values, record
        )
        if not (count := reached.min()):
            return shared.completed(record, 0, {}, {})
        self.packed[1].vector[:] = memory[count]
        named = {name: np.tile(own.numpy(), (count, 1)) for name, own in self.known_series.items()}
        named |= {name: series[place] for name, place in self.series_places}
        members, mean = (torch.from_numpy(record[at][count - 1].copy()) for at in (4, 3))
        opened = self.setup.window.open(members, cycles.steps[count - 1], mean)
        return shared.completed(record, count, named, self.packed[1].tensors | opened.entries())


def _workspace(setup: Setup, problem: Problem) -> Workspace:
    path = setup.fast_path
    if path.workspace is None or path.workspace.rows is not problem.rows:
        path.workspace = Workspace(setup, problem)
    return path.workspace


def analyse(setup: Setup, problem: Problem) -> Analysis | None:
    """Mirrors `cycle.analyse`."""
    found = _workspace(setup, problem).analyse(problem)
    if found is not None and problem.traced is not None:  # so that watching the iterates changes no number
        found.trace = cycle.analyse(setup, problem).trace
    return found


def run_cycles(setup: Setup, cycles: Cycles) -> Completed | None:
    workspace = _workspace(setup, cycles.start)
    if WindowStart.read(cycles.start.memory).centre is None or (
        isinstance(setup.taper, LearnedTaper) and not workspace.learns_taper
    ):
        return None
    return workspace.run_cycles(cycles)
