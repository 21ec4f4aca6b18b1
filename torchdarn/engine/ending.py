"""Where a run ended: all that a later run needs to go on as if it had never stopped."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdarn.numerics.covariance import Climatology
from torchdarn.observations.forcing import Forcing, InputLabels
from torchdarn.observations.moments import Moments
from torchdarn.observations.timing import Timing


@dataclass(frozen=True)
class KnownSensors:
    """The sensors' names, and what the operator gave for a few members, by which a later run knows their order."""

    names: list[str]
    states: Tensor | None = None  # [1, member, state]
    response: Tensor | None = None  # [1, member, sensor]


@dataclass(frozen=True)
class Ending:
    step: int
    state: dict[str, Tensor]  # as a checkpoint has it
    first_ensemble: Tensor  # a filter takes its scales and its first settings from that
    filter: str
    variables: list[str]
    timing: Timing
    climatology: Climatology | None  # that of a twin's observations
    sensors: KnownSensors | None
    forcing: Forcing  # up to its last step
    dt: float | None  # None in a folder of a release that stored no sensors, inputs or step_length either

    def held_times(self) -> list[int]:
        """The steps that a smoother can still revise."""
        return self.state["smoother.places"][1:].tolist() if "smoother.places" in self.state else []

    def for_storing(self) -> tuple[dict[str, Tensor], dict[str, Any]]:
        """What it adds to a checkpoint's tensors and facts."""
        timing = self.timing
        tensors = {"first_ensemble": self.first_ensemble}
        if timing.model_times is not None:
            tensors["model_times"] = torch.from_numpy(timing.model_times)
        if self.climatology is not None:
            tensors["climatology.mean"] = self.climatology.mean
            tensors["climatology.moments"] = self.climatology.moments
        if self.sensors is not None and self.sensors.states is not None and self.sensors.response is not None:
            tensors["sensors.states"] = self.sensors.states
            tensors["sensors.response"] = self.sensors.response
        if self.forcing.rows is not None:
            tensors["inputs"] = self.forcing.rows
        facts = {
            "filter": self.filter,
            "variables": self.variables,
            "origin": _origin_as_text(timing.origin),
            "step_0": None if timing.origin is None else timing.origin.first_for_storing(),
            "step_length": timing.step_length,
            "dt": self.dt,
            "sensors": None if self.sensors is None else self.sensors.names,
            "inputs": self.forcing.labels.names,
            "members": self.forcing.labels.members,
        }
        return tensors, facts

    @classmethod
    def from_stored(cls, tensors: dict[str, Tensor], facts: dict[str, Any]) -> "Ending":
        state = {name: tensor for name, tensor in tensors.items() if not name.startswith("field.")}
        model_times = state.pop("model_times", None)
        origin = Moments.from_stored(facts["step_0"]) if facts.get("step_0") else _origin_of_text(facts["origin"])
        climatology = None
        if "climatology.mean" in state:
            climatology = Climatology(state.pop("climatology.mean"), state.pop("climatology.moments"))
        sensors = None
        if facts.get("sensors") is not None:
            sensors = KnownSensors(
                facts["sensors"], state.pop("sensors.states", None), state.pop("sensors.response", None)
            )
        return cls(
            step=facts["step"],
            first_ensemble=state.pop("first_ensemble"),
            forcing=Forcing(state.pop("inputs", None), InputLabels(facts.get("inputs"), facts.get("members"))),
            state=state,
            filter=facts["filter"],
            variables=facts["variables"],
            timing=Timing(
                facts.get("step_length"), origin, model_times=None if model_times is None else model_times.numpy()
            ),
            climatology=climatology,
            sensors=sensors,
            dt=facts.get("dt"),
        )


def _origin_as_text(origin: Moments | None) -> str | None:
    """The time of step 0 as earlier releases store and read it: a number, or a date in UTC."""
    return str(origin.values[0]) if origin is not None and origin.kind in ("numbers", "dates") else None


def _origin_of_text(text: str | None) -> Moments | None:
    if text is None:
        return None
    try:
        return Moments(np.array([float(text)]))
    except ValueError:
        return Moments(np.array([text], "datetime64[us]")).as_utc()
