"""Forecasts of several steps, with additive model noise."""

import torch
from torch import Tensor

from torchdarn import statistics
from torchdarn.backend import Backend
from torchdarn.covariance import Covariance
from torchdarn.draws import Draws, Purpose, label
from torchdarn.models.base import Model
from torchdarn.models.custom import CustomModel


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
        traceable = not isinstance(model, CustomModel) or model.function.differentiable
        self.step = torch.compile(model.step) if backend.compile and traceable else model.step

    def advance(
        self, ensemble: Tensor, start: int, steps: int, rows: Tensor, noise_mixing: Tensor | None = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The ensemble `steps` after step `start`, and its means [batch, steps, state] and spreads [batch, steps].

        A smoother that recombines the members passes that matrix as `noise_mixing`, for their noise to follow.
        """
        if self.noise is None and self.backend.allows_kernels(ensemble):
            fast = self.model.fast_forecast(ensemble, steps, rows, self.backend)
            if fast is not None:
                return fast
        moments = self.backend.choose("statistics.moments", statistics.moments, ensemble)
        history = []
        for step in range(start, start + steps):
            ensemble = self.step(ensemble, step * self.model.dt, rows)
            if self.noise is not None:
                draws = self.draws.take(rows).normal(label(self.purpose, step), ensemble.shape[1:], ensemble.dtype)
                noise = self.noise.take(rows).root_times(draws)
                ensemble = ensemble + (noise if noise_mixing is None else noise_mixing @ noise)
            history.append(moments(ensemble))
        means, spreads = zip(*history, strict=True)
        return ensemble, torch.stack(means, 1), torch.stack(spreads, 1)
