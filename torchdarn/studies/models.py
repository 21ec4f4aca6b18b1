"""From the keys `model.*` and `truth.*` of a batch to its models."""

import inspect
from dataclasses import asdict
from functools import cached_property

from torchdarn.config import truth
from torchdarn.config.schema import ModelKeys, Settings, section
from torchdarn.errors import InputError
from torchdarn.models import built_in
from torchdarn.models.binding import ModelLike
from torchdarn.models.built_in import BuiltIn
from torchdarn.models.custom import ODE
from torchdarn.models.kuramoto_sivashinsky import KuramotoSivashinsky
from torchdarn.models.linear import LinearModel
from torchdarn.models.lorenz63 import Lorenz63
from torchdarn.models.lorenz96 import Lorenz96
from torchdarn.models.quasi_geostrophic import QuasiGeostrophic
from torchdarn.models.two_scale_lorenz import TruncatedLorenz, TwoScaleLorenz
from torchdarn.studies import loading
from torchdarn.studies.filters import column

_KINDS = Lorenz96, Lorenz63, KuramotoSivashinsky, LinearModel, TwoScaleLorenz, TruncatedLorenz, QuasiGeostrophic
_MODELS = {built_in.traits_of(kind).name: kind for kind in _KINDS}
# The keys that are refused where the model does not read them. Older ones are passed over.
_STRICT = {
    "model": [*asdict(ModelKeys())],
    "truth": [*asdict(ModelKeys()), "sigma", "rho", "beta", "length", "damping", "matrix"],
}


class Models:
    """The filter's model, in the group "model", and the true one, in "truth"."""

    def __init__(self, cells: list[Settings], parameters: list[str]) -> None:
        self.cells, self.settings, self.parameters = cells, cells[0], parameters

    @cached_property
    def _true_cells(self) -> list[Settings]:
        found = {id(settings): settings for settings in self.cells}  # the repeats of a cell share theirs
        found = {key: truth.resolve(settings) for key, settings in found.items()}
        return [found[id(settings)] for settings in self.cells]

    def cells_of(self, group: str) -> list[Settings]:
        return self._true_cells if group == "truth" else self.cells

    def made(self, group: str) -> ModelLike:
        cells = self.cells_of(group)
        own, kind = section(cells[0], group), _MODELS.get(cells[0][f"{group}.name"])
        accepted = inspect.signature(kind).parameters if kind else ()
        for name in _STRICT[group]:
            if self.settings[f"{group}.{name}"] is not None and name not in accepted:
                raise InputError(f"{group}.{name} is not a key of the model {own['name']}")
        if kind is None:
            function = loading.state_function(cells[0], group)
            return ODE(function, own["dt"], own["substeps"]) if own["kind"] == "ode" else function
        options = {name: column(cells, f"{group}.{name}") for name in accepted if name in own}
        if "matrix" in options:
            options["matrix"] = loading.array(cells[0], f"{group}.matrix", vector=False)
        if group == "truth" and "parameters" in own:
            options |= {n: v for n, v in zip(self.parameters, own["parameters"], strict=True) if n in accepted}
        try:
            return kind(**options)
        except InputError as error:
            raise InputError(f"{group}.{error}") from None

    def size_of(self, group: str) -> int | None:
        """Some models' other keys settle it."""
        settings = self.cells_of(group)[0]
        kind, size = _MODELS.get(settings[f"{group}.name"]), settings[f"{group}.size"]
        if kind is None or "size" in inspect.signature(kind).parameters:
            return size
        model = self.made(group)
        assert isinstance(model, BuiltIn)
        if self.settings[f"{group}.size"] not in (None, model.size):
            raise InputError(f"{group}.size={size}, but {model!r} has {model.size} variables; leave it unset")
        return model.size
