"""Runs on an observation file, with no truth."""

import bisect
import inspect
from collections.abc import Callable
from pathlib import Path

from torch import Tensor

from torchdarn.config.schema import Settings, section
from torchdarn.errors import InputError
from torchdarn.files import Table, read_named_array, read_table
from torchdarn.numerics import statistics
from torchdarn.observations.record import Observations
from torchdarn.observations.schedule import Schedule
from torchdarn.runs.cycle import Cycler
from torchdarn.runs.recorder import FieldRecorder, Recorder
from torchdarn.studies.build import Setup
from torchdarn.studies.source import Block, Source, by_step


def read_file(settings: Settings) -> Table:
    own, accepted = section(settings, "observation"), inspect.signature(read_table).parameters
    table = read_table(Path(own["file"]).expanduser(), **{key: own[key] for key in own if key in accepted})
    if table.values.ndim != 2:
        raise InputError(f"{own['file']} holds several experiments; read it from Python, with read_observations")
    if settings["steps"] is not None and settings["steps"] < table.steps[0]:
        raise InputError(f"steps={settings['steps']} ends before the first observation, at step {table.steps[0]}")
    return table


def variable_names(settings: Settings, size: int) -> list[str]:
    names = settings["model.variables"]
    if names is None and settings["initial.file"] is not None:
        names = read_named_array(Path(settings["initial.file"]).expanduser(), "initial.file")[1]
    if names is not None and not len(names) == len(set(names)) == size:
        raise InputError(f"model.variables must be {size} different names, got {names}")
    return names or [f"x{index}" for index in range(size)]


class _Watcher(FieldRecorder):
    def __init__(self, cycler: Cycler, on_step: Callable[[int], None]) -> None:
        super().__init__(cycler)
        self.on_step = on_step

    def reached(self, step: int, rows: Tensor, ensemble: Tensor) -> None:
        super().reached(step, rows, ensemble)
        self.add("spread", step, rows, statistics.moments(ensemble)[1])
        self.on_step(step)


class Measured(Source):
    first_step = 0

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.table = table = read_file(self.settings)
        self.variables = variable_names(self.settings, setup.size)
        ensemble = setup.first_ensemble(None)
        operator = setup.operator(ensemble)
        if operator.size != len(table.sensors):
            raise InputError(
                f"observation.file has {len(table.sensors)} sensors, and the operator gives {operator.size} values; "
                "set observation.sensors, observation.stride or observation.function to match"
            )
        self.cycler = setup.cycler(ensemble, operator)
        observations = Observations(table.steps, table.values, operator, 1.0, variances=table.variances)
        self.whole = observations._schedule(operator, ensemble, self.cycler.context.noise)
        self.last_step = self.settings["steps"] or self.whole.steps[-1]
        self._next_step = 0

    def restore(self, state: dict[str, Tensor]) -> None:
        self._next_step = self.cycler.step + 1

    def open(self, step: int) -> tuple[Schedule, int, Recorder]:
        whole, stop = self.whole, min(step + self.segment_length, self.last_step)
        self._first = bisect.bisect_left(whole.steps, self._next_step)
        times = slice(self._first, bisect.bisect_right(whole.steps, stop))
        variances = None if whole.variances is None else whole.variances[:, times]
        self._watcher = _Watcher(self.cycler, self.on_step)
        schedule = Schedule(whole.steps[times], whole.values[:, times], whole.operator, whole.noise, variances)
        return schedule, stop, self._watcher

    def close(self, step: int) -> Block:
        first_step, self._next_step = self._next_step, step + 1
        series = by_step(self._watcher.tables(list(range(first_step, step + 1))))
        observed = self.whole.steps[self._first : bisect.bisect_right(self.whole.steps, step)]
        places = [observed_step - first_step for observed_step in observed]
        names = [name for name in series if name.startswith("analysis_")]
        fields = {name: (self._first, series.pop(name)[places]) for name in names}
        return Block(first_step, series, fields)
