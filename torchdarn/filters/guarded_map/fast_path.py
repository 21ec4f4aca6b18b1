"""Whether a run's cycles go through the kernel of a whole analysis, which needs the operator as a program."""

import warnings
from typing import TYPE_CHECKING

import numpy as np

from torchdarn.analysis.problem import Problem
from torchdarn.analysis.window import WindowStart
from torchdarn.filters.guarded_map.local_prior import fits_kernels
from torchdarn.numerics.backend import Backend
from torchdarn.solvers.traced import TracedOperator

if TYPE_CHECKING:
    from torchdarn.filters.guarded_map.setup import Setup
    from torchdarn.kernels.guarded_map.fast_path import Workspace


class FastPath:
    def __init__(self, is_possible: bool, method: str, backend: Backend) -> None:
        self.is_possible, self._method = is_possible, method
        self.operator = TracedOperator("derivative" if method == "differences" else method, backend)
        self.workspace: Workspace | None = None  # the kernel makes it, for the present rows

    def __reduce__(self) -> tuple[type, tuple[bool, str, Backend]]:
        """A copy starts afresh: its tensors would no longer share their arrays."""
        return FastPath, (self.is_possible, self._method, self.operator.backend)

    def serves(self, setup: "Setup", problem: Problem) -> bool:
        if self.is_possible and self.operator.program is None:
            self.is_possible = self._trace(setup, problem)
        elif self.is_possible and self.operator.has_changed():
            self.is_possible = False  # one that is being trained would have to be compiled for each cycle
        return self.is_possible and problem.observed.uncorrelated

    def note_comparison(self, step: int, agrees: bool) -> None:
        """The kernel of a single cycle compares the program with the operator's values, before it uses it."""
        if agrees:
            self.operator.checks.succeed(step)
        else:
            self.operator.checks.fail(step)
            self.is_possible = False

    def _trace(self, setup: "Setup", problem: Problem) -> bool:
        # Without a centre the nonlinearity costs a run of the model, which the steps might have to repeat.
        if setup.window.reruns and WindowStart.read(problem.memory).centre is None:
            return False
        program = self.operator.checked_program(problem.observed, problem.step, problem.mean, problem.variances.sqrt())
        if program is None:
            if setup.backend.compile:
                message = f"compile=true cannot make one kernel of the analysis, because {self.operator.refusal}"
                warnings.warn(message, stacklevel=1)
            return False
        counts = np.diff(program.starts)
        places = np.zeros((1, len(counts), max(counts.max(), 1)), np.int64)
        places[0, np.arange(places.shape[2]) < counts[:, None]] = program.variables
        self.pattern = program.starts, places  # the second has each sensor's variables
        return fits_kernels(places.shape, problem.mean.shape[1])
