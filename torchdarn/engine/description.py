"""The description of a run. Python builds it from arguments, and the command line from its config."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

from torch import Tensor

from torchdarn.engine.ending import Ending
from torchdarn.engine.variable_names import VariableNames
from torchdarn.errors import InputError
from torchdarn.filters.contract import Filter
from torchdarn.models.binding import ModelLike, ModelNoise
from torchdarn.numerics import inputs
from torchdarn.numerics.backend import Backend
from torchdarn.numerics.correlated import Correlated
from torchdarn.numerics.covariance import Climatology, Covariance
from torchdarn.numerics.draws import Draws
from torchdarn.numerics.fields import Fields
from torchdarn.numerics.geometry import Geometry
from torchdarn.numerics.inputs import Array
from torchdarn.observations.forcing import InputLabels
from torchdarn.observations.record import Observations
from torchdarn.twin.first_ensemble import FirstEnsemble
from torchdarn.twin.truth import Simulation


@dataclass(frozen=True)
class RecordingPlan:
    """What is recorded."""

    # For each variable: "analysis", "forecast", "members" and "smoothed" at the observation times, and "steps" at every
    # step. "diagnostics" keeps the cycle's series by observation time, and "predicted" what "forecast" does of sensors.
    keep: frozenset[str] = frozenset()
    diagnostics: bool = True
    baseline: bool = False
    burn_in: int = 0
    first_scored: int = 0  # the observation time from which predictions are scored
    trace_steps: Sequence[int] | None = ()  # None for the first analysis, that at step 500 and the last


@dataclass(frozen=True)
class Description:
    model: ModelLike | None
    ensemble: Tensor | FirstEnsemble  # [batch, member, state], or how to draw it
    observations: Observations | Simulation
    filter: Filter
    draws: Draws
    backend: Backend
    model_noise: ModelNoise = 0.0
    parameter_noise: Array = 0.0
    inputs: Tensor | None = None  # as `check_inputs` gives them
    input_labels: InputLabels = field(default_factory=InputLabels)
    withheld: Sequence[int] = ()  # the sensors that are predicted, and never assimilated
    failed_share: float | None = None  # of the members, that may fail in a cycle and be replaced; None for none
    smooth: bool | int = False
    assumed_noise: Array | Covariance | Correlated | None = None  # the filter's R, if not the observations'
    dt: float = 1.0
    geometry: Geometry | None = None
    parameters: Sequence[str] = ()  # the last variables
    variables: VariableNames | None = None  # for what a function of the user's returns with labels
    truth: Tensor | None = None  # behind given observations: [batch, time or step, state]
    climatology: Callable[[], Climatology | None] = lambda: None
    fields: Fields | None = None  # that the state holds, if the ensemble came as such
    earlier: Ending | None = None  # of the run that it goes on from
    is_fitted: bool = False  # so that its advice does not ask for a fit
    last_step: int | None = None  # of a run on given observations; by default the last of theirs
    runs_model: bool = True  # False if the forecasts are handed in
    plan: RecordingPlan = RecordingPlan()
    names: Mapping[str, str] = field(default_factory=dict)  # what errors call an argument, if not by its own name

    def name(self, argument: str) -> str:
        return self.names.get(argument, argument)


def check_ensemble(value: Array, name: str = "ensemble") -> Tensor:
    if isinstance(value, Tensor) and value.device.type == "mps":
        raise InputError(f"{name} is on mps, which lacks the float64 that draws and statistics need; pass it as .cpu()")
    ensemble = inputs.as_tensor(value, name)
    if ensemble.ndim not in (2, 3) or ensemble.numel() == 0:
        raise InputError(
            f"{name} must have shape [member, state] or [batch, member, state], got {list(ensemble.shape)}"
        )
    if ensemble.shape[-2] < 2:
        raise InputError(f"{name} needs at least 2 members, got shape {list(ensemble.shape)}")
    return ensemble if ensemble.ndim == 3 else ensemble[None]


def failing_share(failed_members: str, failed_share: float) -> float | None:
    share = float(inputs.setting(failed_share, "failed_share", high=1))
    return share if inputs.choice(failed_members, "failed_members", ("stop", "replace")) == "replace" else None
