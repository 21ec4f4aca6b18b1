"""The true system of a twin experiment, and its climatology."""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchdarn.errors import InputError
from torchdarn.models import built_in
from torchdarn.models.binding import ModelLike, bind_model, bind_noise, geometry_for, step_length
from torchdarn.models.built_in import BuiltIn, FreeRun
from torchdarn.models.custom import WithKnownParameters
from torchdarn.models.forecast import Forecaster
from torchdarn.models.traced import with_tracing
from torchdarn.numerics import kernel_registry
from torchdarn.numerics.backend import Backend
from torchdarn.numerics.clock import Clock
from torchdarn.numerics.correlated import Correlated, count_experiments, of_experiment
from torchdarn.numerics.covariance import Climatology, Covariance
from torchdarn.numerics.draws import Draws, Purpose, label
from torchdarn.numerics.geometry import Geometry, defining_arrays
from torchdarn.numerics.inputs import Array, StateFunction
from torchdarn.observations.likelihood import Likelihood
from torchdarn.solvers.steps import DENSE_LIMIT
from torchdarn.twin import climatology_cache
from torchdarn.twin.first_ensemble import FirstEnsemble, Sampled


class TruthOverflowed(InputError):
    pass


def advance_truth(forecaster: Forecaster, states: Tensor, start: int, steps: int) -> tuple[Tensor, Tensor]:
    """`states` [batch, 1, state] after the steps, and the path [batch, step, state] that they took."""
    states, path, _ = forecaster.advance(states, start, steps, torch.arange(len(states), device=states.device))
    if not states.isfinite().all():
        raise TruthOverflowed(
            f"the true model overflowed by step {start + steps} (spin-up steps are negative); "
            "lower model.dt, or check the model's parameters"
        )
    return states, path


@dataclass(frozen=True)
class TrueSystem:
    model: ModelLike
    like: Tensor  # [1, 1, state]
    noise: Array | Correlated = 0.0
    spin_up: int = 500
    dt: float = 1.0
    # Where a user's model starts: round a mean, or round these members' mean.
    start: FirstEnsemble | Tensor | None = None
    parameters: Tensor | None = None  # [batch, parameter]: the true values of those that are estimated
    backend: str = "auto"
    name: str = "model"
    inputs: Tensor | None = None
    substeps: int = 1  # its steps in one of the filter's model
    shared: int | None = None  # how many of its variables, the first ones, the filter's model has; None for all
    geometry: Geometry | None = None  # that of the filter's model, for a `Correlated` noise

    def behind(self, model: ModelLike, size: int, dt: float, true_name: str) -> "TrueSystem":
        """As the truth for a filter with this model. A step function whose `dt` is left at 1 has no time scale."""
        if size > self.like.shape[-1]:
            raise InputError(f"{true_name} has {self.like.shape[-1]} variables, fewer than the model's {size}")
        own = step_length(self.model, self.dt)
        theirs = step_length(model, own if dt == 1 else dt)
        substeps = round(min(theirs / own, 1e7))
        if not math.isclose(substeps * own, theirs, rel_tol=1e-6):
            raise InputError(
                f"the model's dt, {theirs:g}, must be a whole number of steps of {true_name}, whose dt is {own:g}"
            )
        inputs = None if self.inputs is None else self.inputs.repeat_interleave(substeps, 0)
        return replace(self, substeps=substeps, shared=size, inputs=inputs)

    @property
    def _free_run(self) -> FreeRun | None:
        return built_in.traits_of(self.model).free_run

    def _places(self) -> Geometry:
        fits = self.geometry is not None and len(self.geometry.points) == self.like.shape[-1]
        return geometry_for(self.model, self.like.shape[-1], self.geometry if fits else None)

    def _noise_identity(self) -> object:
        if not isinstance(self.noise, Correlated):
            return torch.as_tensor(self.noise, dtype=torch.float64, device="cpu").tolist()
        places = self._places()
        where = hashlib.sha256(b"".join(array.tobytes() for array in defining_arrays(places))).hexdigest()
        return [
            self.noise.variance.tolist(),
            self.noise.length.item(),
            self.noise.shape,
            where,
            getattr(places, "radius", None),
        ]

    def _first_states(self, draws: Draws) -> Tensor:
        """A built-in model runs in float64, from uniform draws, so that every backend and dtype has the same truth."""
        size = self.like.shape[-1]
        offsets = draws.uniform(label(Purpose.TRUTH_START), size)[:, None] - 0.5
        if isinstance(self.model, BuiltIn):
            return built_in.first_states(self.model, offsets)
        shared = self.shared or size
        first, rest = offsets.to(self.like.dtype).split([shared, size - shared], dim=-1)
        if isinstance(self.start, Tensor):
            members = self.start.to(first)
            first = members.mean(-2).reshape(-1, 1, shared)[:1] + members.std(-2).mean() * first
        elif self.start is not None and self.start.mean is not None:
            first = self.start.mean.to(first) + self.start.covariance(first).root_times(first * 12**0.5)
        return torch.cat([first, rest], dim=-1)

    def spin_up_truth(self, draws: Draws) -> tuple[Forecaster, Tensor]:
        """The true model, and its states [batch, 1, state] at step 0."""
        if self._free_run is not None and isinstance(climate := replace(self, shared=None).climatology(), Sampled):
            return self._run_in(climate.pick_states(draws, range(1)).to(self.like.device), draws)
        return self._run_in(self._first_states(draws), draws)

    def _run_in(self, states: Tensor, draws: Draws) -> tuple[Forecaster, Tensor]:
        sample = states.expand(-1, 2, -1) + states.new_tensor([[0.0], [0.1]])
        clock = Clock(step_length(self.model, self.dt), self.inputs, cyclic=True)
        backend = Backend(self.backend, states.device)
        if self.parameters is None or isinstance(self.model, BuiltIn):
            model = with_tracing(bind_model(self.model, self.name, sample, clock), states, backend, None, self.spin_up)
        else:
            model = WithKnownParameters(self.model, self.name, sample, clock, self.parameters[0])
        forecaster = Forecaster(
            model,
            bind_noise(self.noise, states, self._places()),
            draws,
            backend,
            Purpose.TRUTH_NOISE,
        )
        piece = max(10, 2**21 // states.numel())
        for start in range(-self.spin_up, 0, piece):
            states = advance_truth(forecaster, states, start, min(piece, -start))[0]
        return forecaster, states

    def _sampled_run(self, run: FreeRun) -> dict[str, Tensor]:
        """Always by the model's kernel, which rounds in its own way: each backend then starts from the same states."""
        dt, draws = step_length(self.model, self.dt), Draws.seeded([label(Purpose.CLIMATOLOGY)], [0], "cpu")
        own, gap = replace(self, spin_up=round(run.dropped / dt), backend="auto"), max(1, round(run.gap / dt))
        forecaster, state = own._run_in(self._first_states(draws), draws)
        states = state.new_empty(run.states, state.shape[-1])
        for place in range(run.states):
            states[place] = state = advance_truth(forecaster, state, place * gap, gap)[0]
        covariance = states.mT.cov() if states.shape[-1] <= DENSE_LIMIT else states.var(0)
        return {"mean": states.mean(0), "covariance": covariance, "states": states}

    def _long_run(self) -> dict[str, Tensor]:
        """100 runs of 1,000 steps side by side, which is as quick in torch as in a kernel; fewer for a large state."""
        if self._free_run is not None:
            return self._sampled_run(self._free_run)
        size = self.like.shape[-1]
        runs = max(2, min(100, 100_000 // size))
        forecaster, states = self.spin_up_truth(
            Draws.seeded([label(Purpose.CLIMATOLOGY)] * runs, range(runs), self.like.device)
        )
        origin = states.mean((0, 1)).double()
        total = products = origin.new_zeros(())
        for start in range(0, 1000, 20):
            states, path = advance_truth(forecaster, states, start, 20)
            samples = path.flatten(0, 1).double() - origin
            total = samples.sum(0) + total
            products = (samples.mT @ samples if size <= DENSE_LIMIT else samples.square().sum(0)) + products
        count = 1000 * runs
        shift = total / count
        square = shift.outer(shift) if size <= DENSE_LIMIT else shift.square()
        return {"mean": origin + shift, "covariance": (products / count - square) * (count / (count - 1))}

    def _cached_run(self, settings: dict[str, object]) -> dict[str, Tensor]:
        identity = settings | {"noise": self._noise_identity()}
        identity["spin_up"] = self._free_run or self.spin_up
        if self._free_run is not None and not kernel_registry.kernels_work():  # its states are not the kernel's
            identity["backend"] = "torch"
        return climatology_cache.load_or_compute(identity, replace(self, like=self.like.cpu())._long_run)

    @torch.no_grad()
    def climatology(self) -> Climatology:
        """A user's model may change under its name, so its own is never cached."""
        models, of_models = (
            built_in.distinct_models(self.model) if isinstance(self.model, BuiltIn) else ([self.model], [0])
        )
        found: list[dict[str, Tensor]] = []
        order, places = [], {}
        for row in range(max(len(of_models), count_experiments(self.noise))):
            model = of_models[row % len(of_models)]
            own = replace(self, model=models[model], noise=of_experiment(self.noise, row))
            if (key := (model, str(own._noise_identity()))) not in places:
                places[key] = len(found)
                is_built_in = isinstance(own.model, BuiltIn)
                found.append(own._cached_run(built_in.settings_of(own.model)) if is_built_in else own._long_run())  # type: ignore[arg-type]
            order.append(places[key])
        shared = slice(self.shared)
        mean, moments = (
            torch.stack([found[at][name][(shared,) * found[at][name].ndim] for at in order]).to(self.like)
            for name in ("mean", "covariance")
        )
        if self._free_run is None:
            return Climatology(mean, moments)
        return Sampled(mean, moments, [found[at]["states"][:, shared] for at in order])


@dataclass(frozen=True)
class Simulation:
    """Observations that are made from a true run as they are needed."""

    nature: TrueSystem
    operator: StateFunction
    noise: Array | Covariance | Correlated
    every: Sequence[int]  # for each experiment
    steps: int
    locations: Array | None = None
    gross_error: float | None = None
    period: float | Sequence[float | None] | None = None
    likelihood: Likelihood | None = None
