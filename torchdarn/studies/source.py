"""Where a batch's observations come from."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from torch import Tensor

from torchdarn.observations.schedule import Schedule
from torchdarn.reporting.tensorboard import Trace
from torchdarn.runs.cycle import Cycler
from torchdarn.runs.recorder import Recorder
from torchdarn.studies.build import Setup


@dataclass
class Block:
    """Output for some steps: arrays `[row, ...]`, each with the row that it starts at."""

    first_step: int
    series: dict[str, np.ndarray]  # [step, experiment]
    fields: dict[str, tuple[int, np.ndarray]] = field(default_factory=dict)
    traces: list[Trace] = field(default_factory=list)


class Source(ABC):
    """The run is cut into segments, so that memory does not grow with its length."""

    first_step: int
    last_step: int
    cycler: Cycler

    def __init__(self, setup: Setup) -> None:
        self.setup, self.settings = setup, setup.settings
        self.segment_length = max(1, min(250, 2**19 // (setup.batch * setup.size)))
        self.on_step: Callable[[int], None] = lambda step: None

    @abstractmethod
    def open(self, step: int) -> tuple[Schedule, int, Recorder]:
        """What follows `step` in its segment: the observations, the last step, and an observer."""

    @abstractmethod
    def close(self, step: int) -> Block:
        """The output since `open`, now that the cycler is at `step`."""

    def state(self) -> dict[str, Tensor]:
        return {}

    def restore(self, state: dict[str, Tensor]) -> None:  # noqa: B027
        pass


def by_step(tables: dict[str, Tensor]) -> dict[str, np.ndarray]:
    return {name: table.transpose(0, 1).double().cpu().numpy() for name, table in tables.items()}
