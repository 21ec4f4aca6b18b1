"""What a user's function may be told about the time: its step, that step's inputs, and where the sensors are."""

import bisect
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchdarn.errors import InputError
from torchdarn.numerics.inputs import Array, as_tensor


@dataclass(frozen=True)
class Track:
    """The sensors' coordinates, [time, sensor, dimension], with one time if they stand still."""

    points: np.ndarray
    steps: Sequence[int]

    @classmethod
    def of(cls, locations: Array, steps: Sequence[int], dimensions: int, sensors: int | None) -> "Track":
        points = as_tensor(locations, "locations", allow_nan=True).detach().cpu().numpy().astype(np.float64)
        shape = list(points.shape)
        still = points.ndim == 2 and shape[1] == dimensions and sensors in (None, shape[0])
        if points.ndim == 1 or still:
            points = points.reshape(1, shape[0], -1)
        elif points.ndim == 2:
            points = points[..., None]
        if points.ndim != 3 or len(points) not in (1, len(steps)) or points.shape[2] != dimensions or not points.size:
            raise InputError(
                f"locations must have shape [{sensors or 'sensor'}, {dimensions}], or [{len(steps)}, "
                f"{sensors or 'sensor'}, {dimensions}] if the sensors move; got {shape}"
            )
        return cls(points, steps)

    def at(self, step: int) -> np.ndarray:
        return self.points[min(bisect.bisect_left(self.steps, step), len(self.points) - 1)]


def refuse_lacking_input(name: str, time: str) -> InputError:
    return InputError(
        f"{name} has no row for {time}, or a value is missing in it. Add that row: it takes the run from that time to "
        "the next step"
    )


@dataclass
class Clock:
    dt: float = 1.0
    inputs: Tensor | None = None  # [step, input], or [step, batch, member, input]
    cyclic: bool = False  # a spin-up and a climatology go round the inputs
    track: Track | None = None
    # The model's time at every step, if the steps are irregular. Inside a run a "time" is still step × dt.
    model_times: np.ndarray | None = None
    lacking_input: str | None = None  # the time after the last row of the inputs, if they came with times

    @property
    def inputs_differ(self) -> bool:
        return self.inputs is not None and self.inputs.ndim > 2

    @property
    def members_have_inputs(self) -> bool:
        return self.inputs is not None and self.inputs_differ and self.inputs.shape[2] > 1

    def step_at(self, time: float) -> int:
        return round(time / self.dt)

    def interval(self, step: int) -> float:
        """The length of an irregular step. Past the last reading it is one unit of time."""
        assert self.model_times is not None
        return float(self.model_times[step + 1] - self.model_times[step]) if step + 1 < len(self.model_times) else 1.0

    def model_time(self, time: float) -> float:
        if self.model_times is None:
            return time
        steps = (
            self.step_at(time) if math.isclose(time / self.dt, self.step_at(time), rel_tol=1e-14) else time / self.dt
        )
        step = min(int(steps), len(self.model_times) - 1)
        return float(self.model_times[step]) + (steps - step) * self.interval(step)

    def inputs_at(self, step: int, taker: str) -> Tensor:
        assert self.inputs is not None
        if step >= len(self.inputs) and not self.cyclic:
            if self.lacking_input is not None:
                raise refuse_lacking_input("inputs", self.lacking_input)
            raise InputError(f"inputs has {len(self.inputs)} rows, and {taker} needs row {step}, counted from 0")
        return self.inputs[step % len(self.inputs)]

    def inputs_of(self, states: Tensor, step: int, taker: str, rows: Tensor | None, are_members: bool) -> Tensor:
        """Those that differ, as [..., input] for these states. Without `rows` they are the first experiment's.

        A state that is no member gets the members' mean, and so does one that follows them as their centre.
        """
        each = self.inputs_at(step, taker).to(states)
        each = each[:1] if rows is None or len(each) == 1 else each[rows]
        if are_members and self.members_have_inputs:
            each = torch.cat([each, each.mean(1, keepdim=True)], dim=1)[:, : states.shape[1]]
        else:
            each = each.mean(1).reshape(len(each), *[1] * (states.ndim - 2), -1)
        return each.expand(*states.shape[:-1], -1)
