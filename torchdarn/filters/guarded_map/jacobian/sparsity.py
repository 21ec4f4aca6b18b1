"""The operator's pattern through a run: found once, and again when its check fails."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np
import torch

from torchdarn.analysis.localization.layout import Layout
from torchdarn.analysis.problem import Problem
from torchdarn.filters.guarded_map.domains.tiles import Tiles
from torchdarn.filters.guarded_map.jacobian.slopes import NotLinear, WrongPattern, whitened_slopes
from torchdarn.numerics.host_sync import HostSync
from torchdarn.observations import probing
from torchdarn.observations.operators import BoundPointwise, CustomOperator
from torchdarn.observations.pattern import Pattern
from torchdarn.observations.sensors import MovingTrack
from torchdarn.solvers.jacobians import is_tall

Result = TypeVar("Result")
SMALLEST = 32  # variables; below that the check would cost more than a pattern saves
_LARGEST_FULL = 2048  # variables, for which a linear operator's whole matrix is kept


class Sparsity:
    """Where a derivative fails the check, the update is made again."""

    def __init__(self, layout: Layout, tiles: Tiles | None, method: str) -> None:
        self.layout, self.tiles, operator, size = layout, tiles, layout.operator, layout.sample.shape[-1]
        self.method = method
        own_matrix, tall = method == "analytic", tiles is None and is_tall(operator.size, size)
        self._pairs = None if operator.pointwise or own_matrix or tall or size < SMALLEST else layout.pairs_read(0.0)
        self._moves = layout.sensors_move
        steady = isinstance(operator, CustomOperator) and not (self._moves or operator.function.draws_noise)
        small = self._pairs is not None or (tiles is None and size <= _LARGEST_FULL)
        known = isinstance(operator, BoundPointwise) and tiles is None
        self._may_be_linear = (known or (steady and small and not own_matrix)) and not (tall or torch.is_grad_enabled())
        self._follows = operator.pointwise and isinstance(layout.clock.track, MovingTrack)
        self.place(0.0)

    def place(self, time: float) -> None:
        """Lay the pattern on the domains."""
        operator, tiles, like = self.layout.operator, self.tiles, self.layout.sample
        shape = (operator.size, like.shape[-1]) if tiles is None else (tiles.sensors.shape[1], tiles.variables.shape[1])
        self._time, self._pattern = time, Pattern.full(*shape, like.device)
        self._full = self._pattern
        if operator.pointwise:
            self._pattern = Pattern.pointwise(operator.indices_at(time), like.shape[-1])
        elif self._pairs is not None:
            self._pattern = Pattern.of_pairs(self._pairs, operator.size, like.shape[-1], like.device)
        if self._may_be_linear:
            self._pattern = replace(self._pattern, constant=probing.constant_slopes(operator, like, self._pattern))
        self._whole = whole = self._pattern
        if tiles is not None and not whole.is_full:
            self._pattern = whole.within(tiles.variables, tiles.real_variables, tiles.sensors, tiles.real_sensors)
            if whole.checked and tiles.count > 1 and not self._moves:
                self._warn_of_far_reads(tiles)

    def _warn_of_far_reads(self, tiles: Tiles) -> None:
        missed = (self._whole.real[0, tiles.sensors] != self._pattern.real).any(-1) & tiles.real_sensors
        for sensor in tiles.sensors[missed][:1].tolist():
            warnings.warn(
                f"sensor {sensor} reads variables that it did not read at the start, and a state this large is "
                "updated in tiles, which take those as known. Give NaN as that sensor's location",
                stacklevel=1,
            )

    def check_past_tiles(self, problem: Problem, sync: HostSync) -> None:
        """A tile's own check sees only its window."""
        if self.tiles is not None and self._whole.checked and self._whole.constant is None:
            whitened_slopes(problem.observed, problem.mean, self.method, self._whole, problem.variances, sync)

    def pattern_of(self, problem: Problem) -> Pattern:
        if self._follows and problem.observed.time != self._time:
            self.place(problem.observed.time)
        return self._pattern if problem.observed.uncorrelated else self._full

    def _find_again(self, problem: Problem) -> np.ndarray | None:
        """Sensors that move get a new pattern, and others a larger one."""
        members, found = problem.ensemble[:, :8].detach(), self._pairs
        for sample in members[:1] if self._moves else members:
            own = probing.pairs_read(self.layout.operator, sample, problem.observed.time)
            if found is None or own is None:
                return None
            found = own if self._moves else np.union1d(found, own)
        return found

    def _warn(self, problem: Problem) -> None:
        function = self.layout.operator.function
        remedy = "with those too" if self._pairs is not None else "with derivatives by every variable, which is slower"
        warnings.warn(
            f"at step {problem.step}, {function.name if function else 'the operator'} depends on variables that did "
            f"not move it before. The filter goes on {remedy}",
            stacklevel=1,
        )

    def retry(self, work: Callable[[Problem], Result], problem: Problem) -> Result:
        """`work`, done again on fewer assumptions until they hold."""
        time, failures = problem.observed.time, 0
        while True:
            try:
                result = work(problem)
            except NotLinear:
                pass
            except WrongPattern:
                self._pairs, failures = None if failures else self._find_again(problem), failures + 1
            else:
                if failures and (self._pairs is None or not self._moves):
                    self._warn(problem)
                return result
            self._may_be_linear = False
            self.place(time)
