"""A description is put together once, here, and run by one function."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from functools import cache
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from torchdarn.engine.build import build_run
from torchdarn.engine.cycle import Cycler
from torchdarn.engine.description import Description
from torchdarn.engine.ending import Ending, KnownSensors
from torchdarn.engine.masked_sensors import refuse_sensors_on_masked_cells
from torchdarn.engine.progress import progress_bar
from torchdarn.engine.smoother import Smoothed
from torchdarn.engine.sources import Stretch
from torchdarn.numerics.functions import UserFunction
from torchdarn.observations.forcing import Forcing
from torchdarn.observations.probing import try_candidates
from torchdarn.observations.record import Observations, climatology_of, sensor_names, timing_of
from torchdarn.process import allocator, collector
from torchdarn.process.torch_settings import allow_many_graphs
from torchdarn.recording.recorder import Recorder
from torchdarn.recording.snapshots import Snapshots
from torchdarn.recording.truth_scores import Scorer
from torchdarn.reporting.tensorboard.board import Trace

PICTURE_STEPS, PICTURE_VARIABLES = 1000, 200  # of the first experiment's truth and estimate


@dataclass
class Block:
    """The output of some steps."""

    first_step: int
    series: dict[str, Tensor] = field(default_factory=dict)  # [batch, step]
    fields: dict[str, tuple[int, Tensor]] = field(default_factory=dict)  # [row, ...], with the row that it starts at
    traces: list[Trace] = field(default_factory=list)
    maps: dict[str, np.ndarray] = field(default_factory=dict)


class Run:
    """A description, checked and ready to go on from step `done`."""

    def __init__(self, description: Description) -> None:
        self.description, self._climatology = description, cache(description.climatology)
        self.source, context = build_run(description, self._climatology)
        refuse_sensors_on_masked_cells(description, context.layout)
        plan, self.size = description.plan, context.first_ensemble.shape[-1] - len(description.parameters)
        self.cycler = Cycler(description, context, self.source.time_count)
        self.scorer = Scorer(self.cycler, plan, self.size) if self.source.has_truth else None
        chosen = (1, 500, self.source.last_step) if plan.trace_steps is None else plan.trace_steps
        asked = (step for step in chosen if step <= self.source.last_step)
        self.trace_steps = {self.source.next_analysis(step) for step in asked}
        self.done, self._snapshots = self.source.first_step - 1, Snapshots(self.source, self.cycler, description.fields)
        self.first_kept_step, self._revised = 0, 0  # the second counts earlier times that a smoother still holds
        if description.earlier is not None:
            self._go_on_from(description.earlier)

    def _go_on_from(self, earlier: Ending) -> None:
        state = {name: tensor.clone() for name, tensor in earlier.state.items()}  # so that it can be gone on from again
        self.cycler.restore(state, earlier.step, same_sensors=False)
        self.first_kept_step = earlier.step + 1
        if self.scorer is not None:
            self.scorer.free = self.cycler.to_filter_space(self.cycler.whole_ensemble())
        if (smoother := self.cycler.smoother) is not None:
            smoother.first, self._revised = -len(smoother.steps), len(smoother.steps)

    @torch.no_grad()
    def _known_sensors(self, observations: Observations) -> KnownSensors | None:
        names = sensor_names(observations)
        earlier = self.description.earlier
        before = None if earlier is None else earlier.sensors
        if names is None and before is not None and len(before.names) == observations.values.shape[-1]:
            names = before.names
        if names is None:
            return None
        cycler = self.cycler
        states = cycler.ensemble[:1, :2].detach()
        if len(names) == 1 or len(states) == 0:
            return KnownSensors(names)
        try:
            response = try_candidates(cycler.context.operator, states, self.done * cycler.dt)
        except Exception:  # the run itself needs no value there, and the next one says that it cannot check
            return KnownSensors(names)
        return KnownSensors(names, cycler.to_model_space(states).clone(), response.clone())

    def ending(self, variables: list[str]) -> Ending:
        given = self.description
        observations = given.observations
        assert isinstance(given.ensemble, Tensor) and isinstance(observations, Observations)
        past_inputs = None if given.inputs is None else given.inputs[: self.done + 1].detach()
        return Ending(
            step=self.done,
            state=self.cycler.state(),
            first_ensemble=given.ensemble,
            filter=type(given.filter).__name__,
            variables=variables,
            timing=timing_of(observations),
            climatology=climatology_of(observations),
            sensors=self._known_sensors(observations),
            forcing=Forcing(past_inputs, given.input_labels),
            dt=self.cycler.dt,
        )

    def user_functions(self) -> list[UserFunction]:
        """Its operator and its model, as far as the user has written them."""
        context = self.cycler.context
        functions = [context.operator.function]
        if context.forecaster is not None:
            functions.append(context.forecaster.model.function)
        return [function for function in functions if function is not None]

    def rows_of_field(self, name: str) -> int:
        if name.startswith("revised_"):
            return self._revised
        return self.source.last_step + 1 - self.first_kept_step if name.startswith("step_") else self.source.time_count

    def state(self) -> dict[str, Tensor]:
        return self.cycler.state() | self.source.state() | ({} if self.scorer is None else self.scorer.state())

    def restore(self, state: dict[str, Tensor], step: int) -> bool:
        """Returns whether the filter's memory was whole."""
        self.source.restore(state)
        if self.scorer is not None:
            self.scorer.restore(state)
        self.done = step
        return self.cycler.restore(state, step)

    def _climate_mean(self) -> Tensor:
        """[batch, 1, state]. Without a climatology, the truth's own mean stands in."""
        if (found := self._climatology()) is not None:
            return found.mean[:, None]
        assert self.description.truth is not None
        return self.description.truth.mean(1, keepdim=True)

    def _add_series(self, block: Block, recorder: Recorder, steps: list[int]) -> None:
        block.series = tables = recorder.tables(steps) | recorder.extras.tables(steps)
        scorer, stretch, first = self.scorer, recorder.stretch, steps[0]
        if scorer is None or stretch.truth is None:
            return
        for name in (
            "common_innovation",
            "common_variance",
        ):  # a twin on the command line has none, and this is its folder
            tables.pop(name, None)
        estimates, tables["spread"] = recorder.estimates(steps, tables)
        truth = stretch.truth[:, first - stretch.origin : steps[-1] + 1 - stretch.origin]
        tables["rmse"], tables["rmse_climatology"] = (
            scorer.rmse(own, truth) for own in (estimates, self._climate_mean())
        )
        if self.description.plan.baseline:
            tables["rmse_no_assimilation"] = scorer.baseline(first, truth)
        if self.source.truth_at_every_step and max(first, 1) <= min(steps[-1], PICTURE_STEPS):
            shown = 0, slice(first == 0, PICTURE_STEPS + 1 - first), slice(min(self.size, PICTURE_VARIABLES))
            block.fields |= {
                "truth": (max(first, 1) - 1, truth[shown]),
                "estimate": (max(first, 1) - 1, estimates[shown]),
            }

    def _add_smoothed(self, block: Block, stretch: Stretch) -> None:
        smoother = self.cycler.smoother
        if smoother is None or (found := smoother.take_finished(self.done >= self.source.last_step)) is None:
            return
        if (count := min(max(-found.first, 0), len(found.steps))) > 0:  # times of the run that this one goes on from
            for name, table in ("mean", found.mean), ("spread", found.spread):
                block.fields[f"revised_{name}"] = found.first + self._revised, table[:, :count].transpose(0, 1)
            found = Smoothed(0, found.steps[count:], found.mean[:, count:], found.spread[:, count:])
        if not found.steps:
            return
        tables = {"mean": found.mean, "spread": found.spread} if "analysis" in self.description.plan.keep else {}
        if self.scorer is not None and stretch.truth is not None:
            errors = self.scorer.rmse(found.mean, stretch.truth[:, [step - stretch.origin for step in found.steps]])
            counted = errors.new_tensor(found.steps) > (self.description.plan.burn_in or -1)
            tables["rmse"] = torch.where(counted, errors, torch.nan)
        block.fields |= {f"smoother_{name}": (found.first, table.transpose(0, 1)) for name, table in tables.items()}

    def advance(self, by_step: bool, interrupted: Callable[[], bool], on_step: Callable[[int], None]) -> Block:
        """To the end of the present stretch, or of the cycle in which it is interrupted."""
        cycler, keep = self.cycler, self.description.plan.keep
        stretch = self.source.stretch(
            self.done, max(cycler.filter.looks_back, 0 if cycler.smoother is None else cycler.smoother.lag)
        )
        maps: dict[str, np.ndarray] = {}
        on_step = self._snapshots.watching(stretch, on_step, maps) if by_step else on_step
        recorder = Recorder(self.description, cycler, stretch, self.scorer, by_step, self.trace_steps, on_step)
        first = self.done + 1
        if "steps" in keep and first <= 1 and not self.first_kept_step and stretch.schedule.steps[0] > 0:
            first = 0
            recorder.steps.add_moments(
                "step", 0, cycler.rows, cycler.to_model_space(cycler.ensemble), cycler.moment().estimate
            )
        cycler.run(stretch.schedule, stretch.times, stretch.stop, recorder, interrupted)
        self.source.move_past(cycler.step)
        block, self.done = Block(self.done + 1, traces=recorder.traces, maps=maps), cycler.step
        times = [step for at in stretch.times if (step := stretch.schedule.steps[at]) <= self.done]
        timed = recorder.fields.tables(times)
        if "diagnostics" in keep:
            timed |= {f"diagnostics.{name}": table for name, table in recorder.tables(times).items()}
        block.fields = {name: (stretch.times.start, table.transpose(0, 1)) for name, table in timed.items()}
        for name, table in recorder.steps.tables(list(range(first, self.done + 1))).items():
            block.fields[name] = first - self.first_kept_step, table.transpose(0, 1)
        self._add_smoothed(block, stretch)
        if self.scorer is not None:
            self.scorer.count_ranks()
        if by_step:
            self._add_series(block, recorder, list(range(block.first_step, self.done + 1)))
        return block


class Output(Protocol):
    by_step: bool  # whether it wants the series of every step

    def open(self) -> AbstractContextManager[object]: ...

    def wants_pause(self) -> bool: ...

    def timing(self) -> AbstractContextManager[object]:
        """Round the making and the taking of each block."""

    def take(self, block: Block) -> None: ...


class InMemory:
    """It keeps the tensors themselves, with their gradients."""

    by_step, open, timing = False, nullcontext, nullcontext

    def __init__(self) -> None:
        self._pieces: dict[str, list[tuple[int, Tensor]]] = {}

    def wants_pause(self) -> bool:
        return False

    def take(self, block: Block) -> None:
        for name, piece in block.fields.items():
            self._pieces.setdefault(name, []).append(piece)

    def names(self) -> list[str]:
        return list(self._pieces)

    def field(self, name: str, rows: int) -> Tensor:
        """[batch, row, ...], with NaN in the rows that were never written. It can be read once."""
        parts, filled, pieces = [], 0, self._pieces.pop(name)
        for first, values in [*pieces, (rows, pieces[0][1][:0])]:
            parts += [values.new_full((first - filled, *values.shape[1:]), torch.nan), values]
            filled = first + len(values)
        return torch.cat([part.transpose(0, 1) for part in parts], dim=1).contiguous()


def execute(run: Run, output: Output, title: str, progress: bool | None = None) -> None:
    """To the last step."""
    like = run.cycler.ensemble
    if not output.by_step:
        run.source.keep_in_memory()
    with (
        progress_bar(title, run.cycler.step, run.source.last_step, progress) as bar,
        collector.sparing_old_objects,
        allocator.keeping_freed_memory(like.nbytes * like.is_cpu),
        allow_many_graphs() if run.description.backend.compiles_torch else nullcontext(),
        output.open(),
    ):

        def on_step(step: int) -> None:
            if not bar.disable:
                bar.update(step - bar.n)

        while run.done < run.source.last_step:
            with output.timing():
                output.take(run.advance(output.by_step, output.wants_pause, on_step))
            on_step(run.done)
