"""Forecasts of several steps, with additive model noise."""

import copy
from collections.abc import Callable
from functools import cached_property, partial
from typing import Protocol, Self

import torch
from torch import Tensor

from torchdarn.models.base import Leap, Model, Route
from torchdarn.models.history import History
from torchdarn.models.noise import add_exactly
from torchdarn.numerics import host, statistics
from torchdarn.numerics.backend import Backend
from torchdarn.numerics.covariance import Covariance, Diagonal
from torchdarn.numerics.draws import Draws, Purpose, label
from torchdarn.process import openmp


class Witness(Protocol):
    """Of each step of the run's own forecast."""

    def check_members(self, step: int, ensemble: Tensor) -> Tensor:
        """The members that the model gave for this step. Returns those to go on with."""

    def on_exact_noise(self, before: Tensor, after: Tensor) -> None:
        """Exactly, which mixes the members."""


def _suits_one_graph(model: Model) -> bool:
    """Whether `torch.compile` can take all its steps as one. A time or a counter would be a new graph at each."""
    function = model.function
    if function is None:
        return model.is_regular
    varies = function.depends_on_time or function.draws_noise or function.keeps_state
    return model.is_regular and function.differentiable and not varies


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
        self.noise_by_step: Callable[[int], Covariance] | None = None  # if it varies; `noise` is then a typical one
        self.exact_noise = self.leaves_noise_to_filter = False
        function = model.function
        self.varies_inputs = function is not None and function.has_own_inputs and function.clock.members_have_inputs

    @cached_property
    def _plain_step(self) -> Callable[[Tensor, float, Tensor], Tensor]:
        model = self.model
        step = model.step_members if self.varies_inputs else model.step
        if not (self.backend.compiles_torch and _suits_one_graph(model)):
            return step
        compiled = torch.compile(step)
        return lambda states, _, rows: self.backend.run_compiled(step, compiled, states, 0.0, rows)

    @property
    def has_sampling_error(self) -> bool:
        return self.model.draws_noise or self.varies_inputs or (self.noise is not None and not self.exact_noise)

    def noise_at(self, step: int) -> Covariance:
        """Q, from this step to the next."""
        assert self.noise is not None
        return self.noise if self.noise_by_step is None else self.noise_by_step(max(step, 0))

    def with_exact_noise(self, left_to_filter: bool = False) -> Self:
        """Few members cannot hold Q. So that may be `left_to_filter`, which is given them before the last draws too."""
        exact = copy.copy(self)
        exact.exact_noise, exact.leaves_noise_to_filter = True, left_to_filter and self.noise is not None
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
        ensemble, history, _ = self.run(ensemble, None, start, steps, rows, noise_mixing)
        return ensemble, *history.stack()

    def run(
        self,
        ensemble: Tensor,
        centre: Tensor | None,
        start: int,
        steps: int,
        rows: Tensor,
        noise_mixing: Tensor | None = None,
        witness: Witness | None = None,
        wants_spreads: bool = True,
    ) -> tuple[Tensor, History, Tensor | None]:
        """`advance`, with the history as it was made, and the state `centre` [batch, state] after the steps.

        The centre gets the members' mean noise.
        """
        openmp.at_work()
        model, backend, limits = self.model, self.backend, self.model.limits
        has_kernels = backend.allows_kernels
        noiseless_kernels = self.noise is None and has_kernels
        if noiseless_kernels and witness is None:
            fast = model.fast_forecast(ensemble, steps, rows, backend)
            if fast is not None:
                alone = None if centre is None else model.fast_states(centre[:, None], steps, rows, backend)
                return fast[0], History(whole=fast[1:]), None if alone is None else alone[:, 0]
        history: list[tuple[Tensor, Tensor | None]] = []
        before, stop = None, start + steps
        while (step := start + len(history)) < stop:
            # The centre goes in the same call, since a call often costs more than a member.
            states, leap = ensemble if centre is None else host.with_member(ensemble, centre), None
            if has_kernels:
                noise_of = None
                if self.noise is not None:
                    noise_of = partial(self._noise_of_steps, ensemble, rows, noise_mixing, centre is not None)
                ahead = range(step, step + 1 if self.exact_noise and self.noise is not None else stop)
                leap = model.leap(states, Route(ahead, rows, self.varies_inputs, wants_spreads, noise_of))
            states = self._plain_step(states, step * model.dt, rows) if leap is None else leap.states
            ensemble, centre = (states, None) if centre is None else host.without_member(states)
            if leap is not None and leap.steps > 1:
                step += leap.steps - 1
                history += self._moments_on_the_way(leap, ensemble)
            if noiseless_kernels and limits is None and not wants_spreads:
                mean = backend.run(statistics.mean_if_finite, ensemble)
                if mean is not None:  # so no member has failed
                    history.append((mean, None))
                    continue
            ensemble = ensemble if witness is None else witness.check_members(step + 1, ensemble)
            if self.noise is not None:
                before, noise = ensemble, self._noise_of_steps(ensemble, rows, None, False, range(step, step + 1))[:, 0]
                if self.exact_noise:
                    ensemble = self._add_exactly(ensemble, noise, self.noise_at(step).take(rows))
                    if witness is not None:
                        witness.on_exact_noise(before, ensemble)
                else:
                    ensemble = ensemble + (noise if noise_mixing is None else noise_mixing @ noise)
                    centre = None if centre is None else centre + noise.mean(1)
                ensemble = ensemble if limits is None else ensemble.clamp(*limits.inner_bounds)
            history.append(backend.run(statistics.moments, ensemble if limits is None else limits.outward(ensemble)))
        return ensemble, History(history, before_noise=before), centre

    def _noise_of_steps(
        self, ensemble: Tensor, rows: Tensor, mixing: Tensor | None, with_centre: bool, steps: range
    ) -> Tensor:
        """[batch, step, member, state]. The centre's is the members' mean."""
        labels = [label(self.purpose, step) for step in steps]
        draws = self.draws.take(rows).normal(labels, ensemble.shape[1:], ensemble.dtype)
        if (self.noise_by_step is None and isinstance(self.noise, Diagonal)) or len(steps) == 1:
            noise = self.noise_at(steps[0]).take(rows).root_times(draws)
        else:  # a product rounds otherwise in another shape
            each = (
                self.noise_at(step).take(rows).root_times(own) for step, own in zip(steps, draws.unbind(1), strict=True)
            )
            noise = torch.stack(list(each), 1)
        mixed = noise if mixing is None else torch.stack([mixing @ own for own in noise.unbind(1)], 1)
        return (
            torch.cat([mixed, torch.stack([own.mean(1, True) for own in noise.unbind(1)], 1)], 2)
            if with_centre
            else mixed
        )

    def _moments_on_the_way(self, leap: Leap, ensemble: Tensor) -> list[tuple[Tensor, Tensor | None]]:
        """Of all its steps but the last. Where nobody wants them, they only hold their places."""
        if leap.path is None:
            return [(ensemble.select(1, 0), None)] * (leap.steps - 1)
        found = self.backend.run(statistics.moments, leap.path[:, :, : ensemble.shape[1]].flatten(0, 1))
        return list(zip(*(own.unflatten(0, leap.path.shape[:2]).unbind() for own in found), strict=True))

    def _add_exactly(self, ensemble: Tensor, draws: Tensor, noise: Covariance) -> Tensor:
        if self.leaves_noise_to_filter and ensemble.shape[1] <= ensemble.shape[2] and not isinstance(noise, Diagonal):
            # Matching each variance would roughen a smooth field, and change a total that the noise keeps.
            return ensemble + statistics.split(draws)[1]
        return add_exactly(ensemble, draws, noise)
