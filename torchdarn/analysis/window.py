"""The stretch of time from one analysis to the next: how nonlinear the model is over it, and running it again."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchdarn.analysis.problem import Context, Memory, Problem
from torchdarn.numerics import constants, host, statistics


def groups(steps: Tensor) -> dict[tuple[int, ...], Tensor]:
    """The positions that have each distinct row of `steps`. Experiments may be observed at different times."""
    windows, found = steps.unique(dim=0, return_inverse=True)
    return {tuple(window): (found == index).nonzero()[:, 0] for index, window in enumerate(windows.tolist())}


def _rounding(mean: Tensor) -> Tensor:
    return constants.ROUNDING * torch.finfo(mean.dtype).eps * mean.detach().abs()


def beyond_rounding(bend: Tensor, mean: Tensor) -> Tensor:
    return (bend.abs() - _rounding(mean)).clamp(min=0)


@dataclass(frozen=True)
class Window:
    """Remembers the last analysis, and measures the model's bend: its second-order term over the ensemble.

    That is the mean of the members' forecasts less the forecast of their mean, and zero for a linear model. The cycle
    forecasts that mean, `memory["centre"]`, as one more member.
    """

    context: Context
    may_rerun: bool

    @property
    def _repeatable(self) -> bool:
        return self.context.forecaster is not None and not self.context.forecaster.model.draws_noise

    @property
    def reruns(self) -> bool:
        return self.may_rerun and self._repeatable

    @property
    def noisy(self) -> bool:
        return self.context.forecaster is not None and self.context.forecaster.noise is not None

    def opened(self, ensemble: Tensor, step: int, mean: Tensor | None = None) -> Memory:
        """A negative step means that there is no window yet."""
        memory = {
            "start_ensemble": ensemble,
            "start_step": torch.full(ensemble.shape[:1], step, device=ensemble.device),
        }
        if self.context.runs_model and self._repeatable and (self.may_rerun or self.noisy):
            centre = ensemble.mean(1) if mean is None else mean
            memory["centre"] = centre.detach() if centre.requires_grad else centre
        return memory

    @staticmethod
    def shared_start(problem: Problem) -> int | None:
        steps = set(problem.memory["start_step"].tolist())
        return steps.pop() if len(steps) == 1 else None

    def run(self, problem: Problem, start: Tensor, opened: int | None = None) -> tuple[Tensor, Tensor]:
        """The forecast of `start` without model noise, and its bend. `opened`, the `shared_start`, saves a look."""
        assert self.context.forecaster is not None
        forecaster, forecast, centre = self.context.forecaster.without_noise(), start, start.detach().mean(1)
        everyone = torch.arange(len(start), device=start.device)
        windows = groups(problem.memory["start_step"][:, None]) if opened is None else {(opened,): everyone}
        for (step,), at in windows.items():
            if 0 <= step < problem.step:
                members, _, alone = forecaster.run(start[at], centre[at], step, problem.step - step, problem.rows[at])
                assert alone is not None
                forecast, centre = forecast.index_copy(0, at, members), centre.index_copy(0, at, alone)
        return forecast, (forecast.mean(1) - centre).detach()

    def measured(self, problem: Problem) -> tuple[Tensor, Tensor]:
        """The bend [batch, state], and the part of the forecast that the model made, if it is not `noisy`.

        Without a model, what a linear one would leave unexplained stands in for the bend.
        """
        start, forecast = problem.memory["start_ensemble"], problem.ensemble
        if "centre" in problem.memory:
            bend = host.difference(problem.mean, problem.memory["centre"])
        elif self.reruns:
            forecast, bend = self.run(problem, start)
        elif start.shape[1] > start.shape[2]:
            bend = statistics.regression(start, forecast).unexplained.to(forecast.dtype)
        else:
            bend = torch.zeros_like(problem.mean)
        return bend, forecast

    @staticmethod
    def is_bent(problem: Problem, bend: Tensor) -> Tensor:
        spread, bend = problem.variances.detach().sqrt(), beyond_rounding(bend, problem.mean)
        return ((bend > constants.LINEAR * spread) & (spread > _rounding(problem.mean))).any(-1)
