"""From the settings of a batch to the objects that run it."""

from functools import cached_property

import torch
from torch import Tensor

from torchdarn.config.grid import Experiment
from torchdarn.errors import InputError
from torchdarn.models.forecast import Forecaster
from torchdarn.numerics import memory_limit
from torchdarn.numerics.backend import Backend
from torchdarn.numerics.covariance import Covariance, Dense, Diagonal, as_covariance
from torchdarn.numerics.draws import Draws, Purpose, label
from torchdarn.numerics.geometry import Geometry
from torchdarn.observations.operators import CustomOperator, Operator, Pointwise
from torchdarn.runs.assimilation import checked_ensemble
from torchdarn.runs.cycle import Cycler
from torchdarn.studies import dynamics, loading
from torchdarn.studies.filters import column, make_filter
from torchdarn.updates.localization import Layout
from torchdarn.updates.problem import Context


class Setup:
    """The experiments of one batch, and what they need. Nothing large is made before it is asked for."""

    def __init__(self, experiments: list[Experiment], device: torch.device) -> None:
        self.experiments, self.batch = experiments, len(experiments)
        self.cells = [experiment.cell.settings for experiment in experiments]
        self.settings = self.cells[0]
        self.draws = Draws.seeded(self.each("seed"), [experiment.repeat for experiment in experiments], device)
        self.backend = Backend(self.settings["backend"], self.settings["compile"], self.batch)
        self.given_members, self.given_mean = self._given_members(), loading.array(self.settings, "initial.mean")
        self.members, self.size = self._shape()
        self.like = torch.zeros(1, dtype=getattr(torch, self.settings["dtype"]), device=device).expand(1, 1, self.size)

    def each(self, key: str) -> list:
        return [settings[key] for settings in self.cells]

    def _given_members(self) -> Tensor | None:
        members = loading.array(self.settings, "initial.file", vector=False)
        if members is not None and members.ndim != 2:
            raise InputError(f"initial.file must hold [member, state], got shape {list(members.shape)}")
        return None if members is None else checked_ensemble(members, "initial.file")

    def _shape(self) -> tuple[int, int]:
        members, size = self.settings["ensemble_size"], self.settings["model.size"]
        if self.given_members is not None:
            found = self.given_members.shape[1:]
            for key, wanted, actual in zip(("ensemble_size", "model.size"), (members, size), found, strict=True):
                if wanted not in (None, actual):
                    raise InputError(f"{key}={wanted}, but initial.file holds [member, state] = {list(found)}")
            return found[0], found[1]
        if self.given_mean is not None and self.given_mean.ndim:
            if self.given_mean.ndim > 1 or size not in (None, len(self.given_mean)):
                raise InputError(f"initial.mean must be a number or {size} of them, got {list(self.given_mean.shape)}")
            return members, len(self.given_mean)
        if size is None:
            raise InputError("model.size is needed: the number of state variables")
        return members, size

    @cached_property
    def climatology(self) -> dynamics.Climatology | None:
        """With a batch axis. A user's model on real data has none: the first ensemble stands in for it."""
        if self.settings["model.name"] == "custom" and self.settings["observation.file"] is not None:
            return None
        forcings = self.each("truth.forcing")
        found = {value: dynamics.climatology(self.settings, value, self.like) for value in set(forcings)}
        own = [found[value] for value in (forcings if len(found) > 1 else forcings[:1])]
        means, covariances = torch.stack([one.mean for one in own]), torch.stack([one.covariance for one in own])
        return dynamics.Climatology(means.to(self.like), covariances.to(self.like))

    def climate_covariance(self, full: bool) -> Covariance | None:
        if self.climatology is None:
            return None
        covariance = self.climatology.covariance
        if covariance.ndim == 2:
            return Diagonal.of(covariance)
        return Dense(covariance) if full else Diagonal.of(covariance.diagonal(dim1=-2, dim2=-1).clamp(min=0))

    def first_ensemble(self, truth: Tensor | None) -> Tensor:
        near_truth = self.settings["initial.near_truth"]
        if self.given_members is not None and not near_truth:
            return self.given_members.to(self.like).repeat(self.batch, 1, 1)
        draws = self.draws.normal(label(Purpose.FIRST_ENSEMBLE), (self.members, self.size), self.like.dtype)
        centre = truth if near_truth else self.given_mean
        if centre is None:
            covariance = self.climate_covariance(full=True)
            assert self.climatology is not None and covariance is not None
            return self.climatology.mean[:, None] + covariance.root_times(draws)
        variance = loading.array(self.settings, "initial.variance")
        covariance = as_covariance(0.01 if variance is None else variance, "initial.variance", self.size, self.like)
        return centre.to(self.like) + covariance.root_times(draws)

    def operator(self, sample: Tensor) -> Operator:
        if self.settings["observation.name"] == "custom":
            function = loading.function(self.settings, "observation.function")
            return CustomOperator(function, "observation.function", sample)
        return Pointwise(
            self.settings["observation.name"], self.size, self.settings["observation.stride"], sample.device
        )

    def noise(self, sensors: int, assumed: bool) -> Covariance:
        own = assumed and self.settings["observation.assumed_variance"] is not None
        key = "observation.assumed_variance" if own else "observation.variance"
        if isinstance(self.settings[key], int | float):
            return Diagonal.of(self.like.new_tensor(column(self.cells, key)).reshape(-1, 1))
        return as_covariance(loading.array(self.settings, key), key, sensors, self.like)

    def cycler(self, ensemble: Tensor, operator: Operator) -> Cycler:
        settings = self.settings
        model = dynamics.make_model(settings, self.each("model.forcing"), ensemble)
        forecaster = Forecaster(
            model, dynamics.model_noise(settings["model.noise"], ensemble), self.draws, self.backend
        )
        coordinates = loading.array(settings, "model.coordinates", allow_nan=True)
        if coordinates is None and settings["model.period"] is not None:
            raise InputError("model.period needs model.coordinates")
        geometry = model.geometry(self.size) if coordinates is None else Geometry(coordinates, settings["model.period"])
        layout = Layout(geometry, operator, loading.array(settings, "observation.locations", allow_nan=True), ensemble)
        context = Context(ensemble, operator, self.noise(operator.size, assumed=True), layout, forecaster, self.backend)
        filter = make_filter(self.cells, self.climate_covariance)
        return Cycler(filter, context, self.draws, settings["observation.gross_error"], settings["diagnostics"])

    def _sizes(self) -> tuple[int, int, int]:
        """Members, variables and sensors, the last as far as they are known without calling a user's operator."""
        custom = self.settings["observation.name"] == "custom"
        return self.members, self.size, self.size if custom else -(-self.size // self.settings["observation.stride"])

    def values_at_once(self) -> int:
        return self.batch * make_filter(self.cells, lambda full: None)._values_at_once(*self._sizes())

    def bytes_each(self) -> int:
        values = make_filter(self.cells, lambda full: None)._working_values(*self._sizes())
        return (values + 6 * self.members * self.size + 10_000) * self.like.element_size()

    def largest_batch(self, limit: float) -> int:
        """How many of these experiments fit in `limit` bytes at once. Refuses if not even one does."""
        values = self.bytes_each() / self.like.element_size()
        memory_limit.require(values, self.like, memory_limit.ADVICE + ", or raise memory_gb", limit)
        return int(limit // self.bytes_each())
