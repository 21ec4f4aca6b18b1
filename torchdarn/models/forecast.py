"""Forecasts of several steps, with additive model noise."""

import copy
from typing import Protocol, Self

import torch
from torch import Tensor

from torchdarn.models.base import Model
from torchdarn.models.noise import add_exactly
from torchdarn.numerics import sharing, statistics
from torchdarn.numerics.backend import Backend
from torchdarn.numerics.covariance import Covariance
from torchdarn.numerics.draws import Draws, Purpose, label


class Witness(Protocol):
    """Of each step of the run's own forecast."""

    def stepped(self, step: int, ensemble: Tensor) -> Tensor:
        """The members that the model gave for this step. Returns those to go on with."""

    def noise_added(self, before: Tensor, after: Tensor) -> None:
        """Exactly, which mixes the members."""


class Forecaster:
    def __init__(
        self,
        model: Model,
        noise: Covariance | None,
        draws: Draws,
        backend: Backend,
        purpose: Purpose = Purpose.MODEL_NOISE,
    ) -> None:
        self.model, self.noise, self.draws, self.backend, self.purpose = model, noise, draws, backend, purpose
        self.exact_noise = False
        traceable = model.function is None or model.function.differentiable
        self.step = torch.compile(model.step) if backend.compile and traceable else model.step

    @property
    def has_sampling_error(self) -> bool:
        return self.model.draws_noise or (self.noise is not None and not self.exact_noise)

    def with_exact_noise(self) -> Self:
        exact = copy.copy(self)
        exact.exact_noise = True
        return exact

    def without_noise(self) -> Self:
        quiet = copy.copy(self)
        quiet.noise = None
        return quiet

    def advance(
        self, ensemble: Tensor, start: int, steps: int, rows: Tensor, noise_mixing: Tensor | None = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The ensemble `steps` after step `start`, and its means [batch, steps, state] and spreads [batch, steps].

        The means and spreads are in the model's own space, whatever the filter's is. A smoother that recombines the
        members passes that matrix as `noise_mixing`, for their noise to follow.
        """
        return self.advance_with_centre(ensemble, None, start, steps, rows, noise_mixing)[:3]

    def advance_with_centre(
        self,
        ensemble: Tensor,
        centre: Tensor | None,
        start: int,
        steps: int,
        rows: Tensor,
        noise_mixing: Tensor | None = None,
        witness: Witness | None = None,
    ) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
        """`advance`, and also the state `centre` [batch, state] after the steps. It gets the members' mean noise."""
        sharing.at_work()
        if self.noise is None and witness is None and self.backend.allows_kernels(ensemble):
            fast = self.model.fast_forecast(ensemble, steps, rows, self.backend)
            if fast is not None:
                alone = None if centre is None else self.model.fast_forecast(centre[:, None], steps, rows, self.backend)
                return *fast, None if alone is None else alone[0][:, 0]
        moments = self.backend.choose("statistics.moments", statistics.moments, ensemble)
        history, limits = [], self.model.limits
        for step in range(start, start + steps):
            if centre is None:
                ensemble = self.step(ensemble, step * self.model.dt, rows)
            else:  # in the same call, since a call often costs more than a member
                states = self.step(torch.cat([ensemble, centre[:, None]], dim=1), step * self.model.dt, rows)
                ensemble, centre = states[:, :-1], states[:, -1]
            ensemble = ensemble if witness is None else witness.stepped(step + 1, ensemble)
            if self.noise is not None:
                draws = self.draws.take(rows).normal(label(self.purpose, step), ensemble.shape[1:], ensemble.dtype)
                noise = self.noise.take(rows).root_times(draws)
                if self.exact_noise:
                    before, ensemble = ensemble, add_exactly(ensemble, noise, self.noise.take(rows))
                    if witness is not None:
                        witness.noise_added(before, ensemble)
                else:
                    ensemble = ensemble + (noise if noise_mixing is None else noise_mixing @ noise)
                    centre = None if centre is None else centre + noise.mean(1)
                ensemble = ensemble if limits is None else ensemble.clamp(*limits.inner_bounds)
            history.append(moments(ensemble if limits is None else limits.outward(ensemble)))
        means, spreads = zip(*history, strict=True)
        return ensemble, torch.stack(means, 1), torch.stack(spreads, 1), centre
