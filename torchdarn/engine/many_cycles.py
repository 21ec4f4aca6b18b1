"""Many cycles in one call of the filter's kernel, which leaves Python out of them.

They have the bits that they would have one by one. So when it is tried is a matter of speed alone.
"""

import itertools
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import torch

from torchdarn.analysis.cycles import Cycles
from torchdarn.analysis.problem import Problem
from torchdarn.models.base import Route
from torchdarn.numerics import host
from torchdarn.observations.observed import Observed
from torchdarn.observations.schedule import Schedule
from torchdarn.recording.observer import Observer
from torchdarn.solvers.traced import TracedOperator

if TYPE_CHECKING:
    from torchdarn.engine.cycle import Cycler

_FEWEST_TIMES = 200  # of a run, for tracing the operator to pay
_MOST_VALUES, _MOST_STEPS = 2**21, 2**13  # of one call; fewer leave more to Python, and more leave the cache
_LONGEST_PAUSE = 32  # cycles


def _is_possible(cycler: "Cycler") -> bool:
    context, forecaster = cycler.context, cycler.context.forecaster
    extras = cycler.belief, cycler.smoother, cycler.failures.most, cycler.gross_error, context.limits
    return (
        context.backend.allows_kernels
        and context.time_count >= _FEWEST_TIMES
        and forecaster is not None
        and forecaster.noise is None
        and not context.layout.sensors_move
        and all(own is None for own in extras)
    )


class ManyCycles:
    """The kernel stops where any experiment needs more. Then its calls get shorter, or pause."""

    def __init__(self, cycler: "Cycler") -> None:
        self._is_possible, self._operator = _is_possible(cycler), TracedOperator("spsa", cycler.context.backend)
        self._length, self._pause, self._left = 16, 0, 0

    def _count(self, cycler: "Cycler", schedule: Schedule, times: range) -> int:
        """Of the next times, without gaps."""
        (batch, members, size), errors = cycler.ensemble.shape, schedule.errors
        if batch < cycler.batch or errors.need_wrapping or errors.variances is not None or errors.matrices is not None:
            return 0

        def fits(at: int) -> bool:
            is_whole = schedule.everyone_observed[at] and schedule.no_partial_gaps[at]
            return is_whole and cycler.step < schedule.steps[at] <= cycler.step + _MOST_STEPS

        most = _MOST_VALUES // (batch * members * (2 * size + schedule.values.shape[-1]))
        return len(list(itertools.takewhile(fits, times[: min(self._length, most)])))

    def _cycles(self, cycler: "Cycler", schedule: Schedule, times: range) -> Cycles | None:
        forecaster, rows, centre = cycler.context.forecaster, cycler.rows, cycler.memory.get("centre")
        assert forecaster is not None
        steps, model = schedule.steps[times.start : times.stop], forecaster.model
        states = cycler.ensemble if centre is None else host.with_member(cycler.ensemble, centre)
        observed = schedule.observations_at(times.start, rows, cycler.dt, cycler.context.backend)
        start = Problem(cycler.ensemble, states.select(1, -1), observed, cycler.step, rows, cycler.draws, cycler.memory)
        operator = self._operator.checked_program(observed, cycler.step, start.mean[:2], start.mean[:2])
        if operator is None or not operator.is_exact:
            return None
        program = model.program_for(
            states, Route(range(cycler.step, steps[-1]), rows, forecaster.varies_inputs, False, None)
        )
        values = np.ascontiguousarray(schedule.values.numpy()[:, times.start : times.stop])
        return program and Cycles(start, steps, values, program, model.sums_in_lanes, operator)

    def run(self, cycler: "Cycler", schedule: Schedule, times: range, observer: Observer) -> int:
        """Returns how many of the `times` it has assimilated."""
        self._left -= 1
        if not (self._is_possible and observer.takes_many_cycles) or self._left >= 0:
            return 0
        assert cycler.context.forecaster is not None
        if cycler.step <= cycler.context.forecaster.model.compiled_from or not (
            count := self._count(cycler, schedule, times)
        ):
            return 0
        cycles = self._cycles(cycler, schedule, times[:count]) if cycler.filter.runs_cycles() else None
        if cycles is None or (done := cycler.filter.run_cycles(cycles)) is None:
            self._is_possible = False
            return 0
        if (reached := len(done.members)) == count:
            self._length, self._pause = 2 * count, 0
        else:
            self._left, self._length = 1 + self._pause, max(reached, 2)
            self._pause = 0 if reached > 1 else min(2 * self._pause + 1, _LONGEST_PAUSE)
        if reached:
            values = torch.from_numpy(cycles.values[:, :reached].swapaxes(0, 1).copy()).flatten(0, 1)
            observed = replace(Observed.join([cycles.start.observed] * reached), values=values)
            observer.on_cycles(cycles.steps[:reached], cycler.rows, observed, done)
            cycler.go_to(cycles.steps[reached - 1], done.members[-1].clone(), done.memory)
        return reached
