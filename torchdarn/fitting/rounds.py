"""A whole fit: its checks, its rounds, and the folder in which it resumes."""

import itertools
import sys
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import torch

from torchdarn.engine.progress import progress_bar
from torchdarn.engine.run import Run
from torchdarn.engine.sources import Given
from torchdarn.errors import InputError
from torchdarn.fitting import estimates
from torchdarn.fitting.search import Search, State
from torchdarn.fitting.trials import Trials
from torchdarn.fitting.unknowns import Unknowns
from torchdarn.numerics import inputs
from torchdarn.observations.record import Observations, time_axis, utc_offsets_of
from torchdarn.observations.selection import count_times
from torchdarn.reporting.tensorboard import events
from torchdarn.store import storage

MAX_ROUNDS = 40
RECORD = "fit.json"
_MOST_UNKNOWNS = 200  # a round runs the filter once for each
_MOST_PASSES = 5  # of the check for gross errors
_RESCUES = (1e-4, 0.01, 1.0, 100.0)  # factors on each noise, if the guess diverges


@dataclass
class _Progress:
    state: State
    history: list[list[float]] = field(default_factory=list)  # the log-likelihood and the values, from the guess on
    dropped: list[list[int]] = field(default_factory=list)  # gross errors
    passes: int = 0


@dataclass(frozen=True)
class Outcome:
    arguments: dict[str, Any]  # by the names of the unknowns' parts
    estimates: list[estimates.Estimate]
    log_likelihood: float
    rounds: int
    converged: bool
    verdict: str

    def __str__(self) -> str:
        return estimates.as_text(self.estimates, self.verdict)


class RunRecord(Protocol):
    """What a folder keeps of the run that is fitted, to know it again."""

    identity: dict[str, Any]
    entries: dict[str, Any]

    def check(self, folder: Path, stored: dict[str, Any], identity: dict[str, Any], replay: Callable[[], bool]) -> None:
        """Refuse the stored fit if it is of another run."""


class Fitter:
    """Making one checks its arguments against the run, which holds the guesses. No work is done before `fit`."""

    def __init__(
        self, run: Run, unknown: Sequence[str] | str, until: object, variables: Sequence[str], max_rounds: int
    ) -> None:
        observations, source, name = run.description.observations, run.source, run.description.name
        assert isinstance(observations, Observations) and isinstance(source, Given)
        self.count = source.time_count
        if until is not None:
            times = time_axis(observations)[1]
            count = count_times(observations.steps, times, until, name("until"), True, utc_offsets_of(observations))
            self.count = min(self.count, count)
        self.last_step = observations.steps[self.count - 1]
        readings = source.schedule.values[:, : self.count].flatten(0, 1).detach().cpu().double().numpy()
        if not (known := int((~np.isnan(readings)).sum())):
            raise InputError(f"there is no reading to fit up to {name('until')}={until}")
        names = [unknown] if isinstance(unknown, str) else list(unknown) if np.iterable(unknown) else []
        if not names:
            raise InputError(f"{name('unknown')} must name what to fit, such as model_noise and noise; got {unknown!r}")
        self.unknowns = Unknowns(run, names, variables, readings)
        if (free := len(self.unknowns.coordinates)) > _MOST_UNKNOWNS:
            raise InputError(
                f"the guesses have {free} unknowns, over the limit of {_MOST_UNKNOWNS}; give a number or a Correlated"
            )
        if known <= free:
            raise InputError(f"{free} unknowns need more readings than the {known} up to {name('until')}={until}")
        self.run, self.max_rounds = run, int(inputs.count(max_rounds, name("max_rounds"), low=0))
        self.trials = Trials(run, self.unknowns, self.count)
        self.search = Search(self.unknowns.coordinates, self.trials.evaluate)

    def identity(self) -> dict[str, object]:
        """What sets this fit apart from others of the same run."""
        labels = [one.label for one in self.unknowns.coordinates]
        return {"unknown": labels, "times for training": self.count, "max_rounds": self.max_rounds}

    def _start(self) -> State:
        coordinates, search = self.unknowns.coordinates, self.search
        guess = np.array([one.guess for one in coordinates]).clip(search.low, search.high)
        if np.isfinite((state := search.measure(guess.tolist())).log_likelihood):
            return state
        is_r = np.array([one.label.startswith("noise") for one in coordinates])
        factors = [
            np.where(search.is_variance, np.where(is_r, *pair), 1) for pair in itertools.product(_RESCUES, repeat=2)
        ]
        if np.isfinite(
            (state := search.measure(search.start(guess * np.unique(factors, axis=0)).values)).log_likelihood
        ):
            return state
        reason = "" if self.trials.last_error is None else f" ({self.trials.last_error})"
        raise InputError(
            f"the run diverges with the guesses, and with much smaller or larger noises{reason}; "
            "assimilate will tell at which step"
        )

    def _next(self, progress: _Progress) -> State | None:
        """None when it has ended. Gross errors are looked for once it has settled, and it then goes on without them."""
        if len(progress.history) > self.max_rounds:
            return None
        if progress.state.outcome is None:
            return self.search.climb(progress.state)
        if self.run.description.observations.gross_error is None or progress.passes == _MOST_PASSES:
            return None
        if (dropped := self.trials.find_gross_errors(progress.state.values)) == progress.dropped:
            return None
        progress.dropped, progress.passes = dropped, progress.passes + 1
        self.trials.leave_out(dropped)
        return self.search.measure(progress.state.values)

    def _save(
        self, folder: Path, record: RunRecord | None, progress: _Progress, outcome: Outcome | None = None
    ) -> None:
        table = (
            {}
            if outcome is None
            else {"table": str(outcome), "estimates": [one._asdict() for one in outcome.estimates]}
        )
        folder.mkdir(parents=True, exist_ok=True)
        of_run = {} if record is None else record.entries
        identity = self.identity() if record is None else record.identity | self.identity()
        storage.write_json(folder / RECORD, table | asdict(progress) | of_run | {"identity": identity})
        tags = ["fit/log_likelihood", *(f"fit/{one.label}" for one in self.unknowns.coordinates)]
        rounds = np.array(progress.history)
        file = events.EventFile(folder / "events.out.tfevents.0.torchdarn", 0)  # written anew, with the same lengths
        file.append(events.scalar_records(np.arange(len(rounds)), dict(zip(tags, rounds.T, strict=True))))

    def _gives_the_stored_likelihoods(self, progress: _Progress) -> bool:
        """At the last values, and at the guess unless gross errors have been left out since."""
        rows = [[progress.state.log_likelihood, *progress.state.values]]
        if not progress.dropped:
            rows.append(progress.history[0])
        table = np.array(rows, np.float64)
        found = self.trials.evaluate(table[:, 1:]).log_likelihoods()
        rounding = 1000 * torch.finfo(self.run.cycler.ensemble.dtype).eps
        return bool(np.allclose(found, table[:, 0], rtol=rounding, atol=rounding))

    def _load(self, folder: Path | None, record: RunRecord | None) -> _Progress | None:
        if folder is None or not (folder / RECORD).exists():
            return None
        stored = storage.read_json(folder / RECORD)
        try:
            progress = _Progress(State(**stored["state"]), stored["history"], stored["dropped"], stored["passes"])
            identity = dict(stored["identity"])
        except (KeyError, TypeError, ValueError):
            raise InputError(f"{folder / RECORD} is damaged; delete it to fit again") from None
        for key, wanted in self.identity().items():
            if (found := identity.pop(key, None)) != wanted:
                raise InputError(
                    f"{folder} holds a fit with {key}={found}, and this one has {wanted}. "
                    "Restore it to resume, or set another logdir"
                )
        self.trials.leave_out(progress.dropped)
        if record is not None:
            record.check(folder, stored, identity, lambda: self._gives_the_stored_likelihoods(progress))
        if "estimates" not in stored:
            print(f"resuming the fit after round {len(progress.history) - 1}", file=sys.stderr)
        return progress

    def _outcome(self, progress: _Progress) -> Outcome:
        state, rounds = progress.state, len(progress.history) - 1
        verdict = f"log-likelihood {state.log_likelihood:.2f} of {int(self.trials.used.sum()):,} readings"
        verdict += f", without {len(progress.dropped):,} gross errors" * bool(progress.dropped)
        if state.outcome == "converged":
            verdict += f"; converged in {rounds} rounds"
        elif state.outcome == "stalled":
            verdict += (
                f"; did not converge: no step raised the likelihood in round {rounds + 1}, though its slopes promise "
                f"{state.left_to_gain:.1f} more. It is rough, as when the filter loses the truth"
            )
        else:
            verdict += f"; did not converge in {rounds} rounds. Raise {self.run.description.name('max_rounds')}"
        found = estimates.estimates_of(self.unknowns.coordinates, self.search, state)
        return Outcome(
            self.unknowns.arguments(state.values),
            found,
            state.log_likelihood,
            rounds,
            state.outcome == "converged",
            verdict,
        )

    @torch.no_grad()
    def fit(self, folder: Path | None, record: RunRecord | None, show: bool | None) -> Outcome:
        """With a `folder` each round is saved there. It needs a `record` unless a run folder has checked the run."""
        with progress_bar("fitting", 0, None, show) as bar:
            self.trials.on_step = bar.update
            progress = self._load(folder, record)
            if progress is None:
                progress = _Progress(state := self._start(), [[state.log_likelihood, *state.values]])
            while True:
                bar.set_postfix_str(
                    f"round {len(progress.history)}, log-likelihood {progress.state.log_likelihood:.2f}", False
                )
                if folder is not None and progress.state.outcome is None:
                    self._save(folder, record, progress)
                if (found := self._next(progress)) is None:
                    break
                if found is not progress.state:
                    progress.history.append([found.log_likelihood, *found.values])
                progress.state = found
        outcome = self._outcome(progress)
        if folder is not None:
            self._save(folder, record, progress, outcome)
        return outcome
