"""What the filter works out once for a run, and every step is given."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchdarn.analysis.adaptive.tuning import Tuning, known_series
from torchdarn.analysis.guard import BoundGuard
from torchdarn.analysis.localization.layout import is_adaptive
from torchdarn.analysis.memory import MemoryPart
from torchdarn.analysis.problem import Context, Problem
from torchdarn.analysis.window import Window
from torchdarn.filters.guarded_map import memory, rotation
from torchdarn.filters.guarded_map.domains.choice import choose_domains
from torchdarn.filters.guarded_map.domains.partition import Partition
from torchdarn.filters.guarded_map.domains.tapers import Taper
from torchdarn.filters.guarded_map.fast_path import FastPath
from torchdarn.filters.guarded_map.jacobian.sparsity import Sparsity
from torchdarn.filters.guarded_map.mechanisms import Mechanisms
from torchdarn.numerics import inputs
from torchdarn.numerics.backend import Backend
from torchdarn.numerics.host_sync import HostSync
from torchdarn.solvers import jacobians

if TYPE_CHECKING:
    from torchdarn.filters.guarded_map.filter import GuardedMAP


@dataclass(frozen=True)
class Setup:
    settings: "GuardedMAP"  # a copy of the filter, for its public attributes
    mechanisms: Mechanisms  # as the settings leave them: `guard=False` switches off both tests, and so on
    frozen_parts: list[type[MemoryPart]]
    backend: Backend
    guard: BoundGuard
    partition: Partition
    taper: Taper | None
    jacobian: str
    sparsity: Sparsity
    most_iterations: int  # of any experiment
    window: Window
    tuning: Tuning
    sync: HostSync
    outer_sync: HostSync  # the outer loop's, which guesses for itself
    fast_path: FastPath

    @classmethod
    def of(
        cls, settings: "GuardedMAP", context: Context, guard: BoundGuard, switches: Mechanisms, rotates: bool
    ) -> "Setup":
        like, operator, backend = context.first_ensemble, context.operator, context.backend
        method = jacobians.resolve(settings.jacobian, operator)
        tiles, taper = choose_domains(context, settings.localization, switches)
        if tiles is not None and method == "analytic" and not operator.pointwise:  # the user's matrix spans the state
            method = "jacrev" if operator.differentiable else "differences"
        mechanisms = replace(
            switches,
            cusum_test=switches.cusum_test and guard.inflates,
            chi_square_test=switches.chi_square_test and guard.inflates,
            outer_loop=switches.outer_loop and inputs.largest(settings.model_runs) > 1,
            adaptive_inflation=switches.adaptive_inflation and is_adaptive(settings.inflation),
            automatic_bounds=switches.automatic_bounds and guard.bounds.automatic,
            random_rotation=switches.random_rotation and rotates,
        )
        partition, window = Partition(tiles), Window(context, may_rerun=mechanisms.outer_loop)
        is_small = tiles is None and like.dtype is torch.float64 and rotation.is_cheap(like)
        return cls(
            settings=settings,
            mechanisms=mechanisms,
            frozen_parts=memory.frozen_parts(mechanisms),
            backend=backend,
            guard=replace(guard, bounds=replace(guard.bounds, automatic=mechanisms.automatic_bounds)),
            partition=partition,
            taper=taper,
            jacobian=method,
            sparsity=Sparsity(context.layout, tiles, method),
            most_iterations=int(inputs.largest(settings.max_iterations)),
            window=window,
            tuning=Tuning(context, window, partition.count, None if taper is None else taper.widths),
            sync=HostSync(backend.syncs_freely),
            outer_sync=HostSync(backend.syncs_freely),
            fast_path=FastPath(possible=is_small and switches == Mechanisms() and backend.allows_kernels),
        )

    def known_series(self, problem: Problem) -> dict[str, Tensor]:
        return known_series(problem, self.settings.inflation, self.settings.localization, self.tuning.context.layout)
