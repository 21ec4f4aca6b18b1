"""What the filters share that carry one state and a covariance. Their members only show that normal distribution."""

from typing import Any, Literal

import torch
from torch import Tensor

from torchdarn.analysis.memory import Memory
from torchdarn.analysis.problem import Analysis, Context, Problem
from torchdarn.errors import InputError
from torchdarn.filters.belief import Advanced, Belief, Estimate
from torchdarn.filters.contract import ENSEMBLE_SETTINGS, Filter, Sizes, Traits
from torchdarn.models.forecast import Witness
from torchdarn.models.noise import with_covariance
from torchdarn.numerics import inputs, linalg, statistics
from torchdarn.numerics.covariance import Climatology, Covariance, as_covariance, check_covariance
from torchdarn.numerics.draws import Draws, Purpose, label
from torchdarn.numerics.inputs import Array, PerExperiment

ONE_STATE = Traits(smooths=False, takes_slopes=True, replaces_members=False, lacks=ENSEMBLE_SETTINGS)


def matrix_of(covariance: Covariance, size: int) -> Tensor:
    """In float64, in which these filters keep every covariance: an update subtracts nearly equal ones."""
    return covariance.whole(size).double()


class Normal(Belief):
    """The memory's `state` and `covariance`. A forecast moves the state, without noise, and sets the covariance to
    `static`, or else leaves it as it is."""

    def __init__(self, context: Context, static: Tensor | None = None) -> None:
        super().__init__(context)
        self.static, self.forecaster = static, context.forecaster and context.forecaster.without_noise()

    def estimate(self, members: Tensor, memory: Memory) -> Estimate:
        state, limits = memory["state"], self.context.limits
        moments = state, statistics.deviation(linalg.diagonal(memory["covariance"]).clamp(min=0)).to(state.dtype)
        return Estimate(*(moments if limits is None else limits.outward_moments(*moments)), state)

    def within_limits(self, states: Tensor) -> Tensor:
        return states if self.context.limits is None else states.clamp(*self.context.limits.inner_bounds)

    def anomalies(self, covariance: Tensor, draws: Draws, step: int) -> Tensor:
        """With exactly its variances; with more members than variables, also its correlations."""
        like = self.context.first_ensemble
        count, size = like.shape[1:]
        normals = statistics.split(draws.normal(label(Purpose.REFILL, step, 1), (count, size), torch.float64))[1]
        if count > size:
            normals = with_covariance(normals, (count - 1) * linalg.identity_like(covariance).expand_as(covariance))
        drawn, variances = statistics.correlate(normals, covariance), linalg.diagonal(covariance).clamp(min=0)
        squares = drawn.square().sum(1) / (count - 1)
        return (drawn * statistics.deviation(variances / squares.where(squares > 0, 1))[:, None]).to(like.dtype)

    def _forecast_state(self, memory: Memory, rows: Tensor, step: int) -> Memory:
        assert self.forecaster is not None
        state = self.forecaster.advance(memory["state"][:, None], step, 1, rows)[0][:, 0]
        return {"state": state} | self._reset(rows)

    def _reset(self, rows: Tensor) -> Memory:
        return {} if self.static is None else {"covariance": self.static[rows]}

    def _take_step(
        self, members: Tensor, memory: Memory, rows: Tensor, step: int, witness: Witness | None
    ) -> tuple[Tensor, Memory]:
        changed = self._forecast_state(memory, rows, step)
        if witness is not None:
            witness.check_members(step + 1, changed["state"][:, None])
        return members, changed | {"state": self.within_limits(changed["state"])}

    def advance(
        self, members: Tensor, memory: Memory, rows: Tensor, start: int, steps: int, witness: Witness | None = None
    ) -> Advanced:
        assert self.forecaster is not None
        found = super().advance(members, memory, rows, start, steps, witness)
        memory = memory | found.memory
        anomalies = self.anomalies(memory["covariance"], self.forecaster.draws.take(rows), start + steps)
        return found._replace(members=self.within_limits(memory["state"][:, None] + anomalies))

    def hand_in(
        self, members: Tensor, memory: Memory, rows: Tensor, last: int | None, step: int
    ) -> tuple[Tensor, Memory]:
        if last is None or self.forecaster is None:
            return members, {"state": members.mean(1)} | self._reset(rows)
        found = self.advance(members, memory, rows, last, step - last)
        return found.members, found.memory


class SingleStateFilter(Filter):
    """It starts from the first ensemble's mean, with the covariance B: `covariance_scale` times `covariance`."""

    _belief: Normal

    def __init__(
        self,
        *,
        covariance: Array | Literal["diagonal", "full", "identity"] | None = None,
        covariance_scale: PerExperiment = 1.0,
        **common: Any,
    ) -> None:
        super().__init__(**common)
        self.covariance, self.covariance_scale = covariance, inputs.setting(covariance_scale, "covariance_scale")
        if isinstance(covariance, str):
            inputs.choice(covariance, "covariance (if not an array)", ("diagonal", "full", "identity"))
        elif covariance is not None:
            self.covariance = check_covariance(covariance, "covariance", definite=False)

    def _climatology(self, context: Context) -> Climatology | None:
        return context.climatology()

    def _base_covariance(self, context: Context) -> Tensor:
        like, full = context.first_ensemble, self.covariance != "diagonal"
        count, size = like.shape[1:]
        if isinstance(self.covariance, Tensor):
            return matrix_of(as_covariance(self.covariance, "covariance", size, like.double(), definite=False), size)
        if self.covariance == "identity":
            return torch.eye(size, dtype=torch.float64, device=like.device)[None]
        if (climate := self._climatology(context)) is not None:
            return matrix_of(climate.covariance(full), size)
        anomalies = statistics.split(like.double())[1]
        sample = anomalies.mT @ anomalies / (count - 1)
        # Too few members would rule out whole directions for ever.
        return sample if self.covariance == "full" or (full and count > size) else linalg.diagonal(sample).diag_embed()

    def _prepare(self, context: Context) -> None:
        like, scale = context.first_ensemble, self.covariance_scale
        background = self._base_covariance(context) * (scale[:, None, None] if isinstance(scale, Tensor) else scale)
        if (linalg.diagonal(background) == 0).all(-1).any() and not isinstance(self.covariance, Tensor):
            raise InputError(f"{type(self).__name__} needs covariance=, since the first ensemble has no spread")
        self._background = background.expand(len(like), -1, -1)
        self._belief = self._normal(context)

    def _normal(self, context: Context) -> Normal:
        return Normal(context, self._background)

    def _place_sensors(self) -> None:
        """Nothing in it depends on where they are."""

    def _start_memory(self, ensemble: Tensor, step: int) -> Memory:
        return {"state": ensemble.mean(1), "covariance": self._background.contiguous()}

    def _working_values(self, sizes: Sizes) -> int:
        return super()._working_values(sizes) + 8 * (sizes.size + sizes.sensors) ** 2

    def _values_at_once(self, sizes: Sizes) -> int:
        return sizes.size**2

    def _analysis(self, problem: Problem, state: Tensor, covariance: Tensor, series: dict[str, Tensor]) -> Analysis:
        state = self._belief.within_limits(state)
        anomalies = self._belief.anomalies(covariance, problem.draws, problem.step)
        return Analysis(state, anomalies, series, {"state": state, "covariance": covariance})

    def _analyse(self, problem: Problem) -> Analysis:
        return self._call_update(problem)
