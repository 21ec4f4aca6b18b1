"""`torchdarn inspect FILE`: how a file of observations is read, and the options that it needs."""

import argparse
import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, fields
from pathlib import Path

import numpy as np

from torchdarn.config import composing
from torchdarn.config.pasting import hydra_value, printable, python_value, shell_word
from torchdarn.config.schema import Settings
from torchdarn.errors import InputError
from torchdarn.files.options import Options
from torchdarn.files.readings import Readings
from torchdarn.files.source import OptionNeeded, identify_file, quote, quote_all
from torchdarn.files.table import Table, build_table, read_file
from torchdarn.files.text.decoding import read_text
from torchdarn.files.times.step_guesses import step_guesses
from torchdarn.files.times.steps import format_time, to_steps
from torchdarn.process.warning_filters import catch_warnings

_OPTIONS = [option.name for option in fields(Options)]
_REASONS = {"step_length": "it fits the times, but the model's step may be shorter", "start": "the first time"}
_MOST_ASSUMED = 12
_MOST_SENSORS = 50
_FIRST_LINES = 12


@dataclass
class _Trial:
    """A file, read with the user's options and those that had to be assumed."""

    file: Path
    format: str
    options: Settings
    assumed: dict[str, str] = field(default_factory=dict)  # why, by option

    def read(self) -> Readings:
        for _ in range(_MOST_ASSUMED):
            try:
                return read_file(self.file, self.format, Options.checked(**self.options))
            except OptionNeeded as need:
                value = need.choices[0]
                if need.option == "missing":
                    value = [*(Options.checked(**self.options).missing or ()), *value]
                elif need.option in self.options and need.option not in self.assumed:
                    raise
                self.options[need.option] = value
                self.assumed.setdefault(need.option, str(need))
        return read_file(self.file, self.format, Options.checked(**self.options))

    def table(self, readings: Readings) -> Table:
        count = len(np.unique(readings.times.values))
        for guess in () if "step_length" in self.options else step_guesses(readings.times):
            with suppress(InputError):
                options, own = Options.checked(**guess | self.options), readings
                if readings.times.values.dtype.kind != "M" and guess["step_length"][-1].isalpha():
                    own = read_file(self.file, self.format, options)  # years become dates only with such a step
                if len(np.unique(to_steps(own.times, options))) == count:
                    self.assumed |= {key: _REASONS[key] for key in guess if key not in self.options}
                    self.options = guess | self.options
                    return build_table(own, options)
        return build_table(readings, Options.checked(**self.options))


def inspect(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(prog="torchdarn inspect", description=__doc__)
    parser.add_argument("file")
    parser.add_argument("options", nargs="*", metavar="OPTION=VALUE", help=", ".join(_OPTIONS))
    given = parser.parse_args(arguments)
    path, typed = given.file.removeprefix("observation.file="), _split_arguments(given.options)
    options = _compose_options(typed)
    Options.checked(**options)
    with identify_file(path) as (file, format), catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UnicodeWarning)
        trial, readings, table = _Trial(file, format, options), None, None
        _say("file", path)
        try:
            readings = trial.read()
            if readings.doubt and "step_length" not in options:  # a step of our choosing must not merge them
                raise InputError(readings.doubt[0].lower() + readings.doubt[1:-1])
            table = trial.table(readings)
        finally:  # what is known is shown above the error
            for label, text in _describe_trial(trial, readings, table):
                _say(label, text)
            for message in dict.fromkeys(str(warning.message) for warning in caught):
                _say("note", message)
    values = {key: value for key, value in typed.items() if key in options}
    values |= {key: hydra_value(trial.options[key]) for key in trial.assumed}
    words = [f"observation.{key}={value}" for key, value in ({"file": hydra_value(path)} | values).items()]
    keywords = "".join(f", {key}={python_value(value)}" for key, value in trial.options.items())
    print(f"\nTo read it so{', once you have checked what was assumed' * bool(trial.assumed)}:")
    print(f"  torchdarn {' '.join(map(shell_word, words))}")
    print(f"  td.read_observations({python_value(path)}, operator, noise{keywords})")


def _split_arguments(arguments: list[str]) -> dict[str, str]:
    typed = {}
    for argument in arguments:
        key, equals, value = argument.removeprefix("observation.").partition("=")
        if not equals or key not in _OPTIONS:
            raise InputError(f"{quote(argument)} is not OPTION=VALUE; the options are {', '.join(_OPTIONS)}")
        typed[key] = value
    return typed


def _compose_options(typed: dict[str, str]) -> Settings:
    """By Hydra, so that a value means here what it will in a run."""
    if not typed:
        return {}
    config = composing.plain(composing.compose([f"++observation.{key}={value}" for key, value in typed.items()]))
    return {key: config["observation"][key] for key in typed if config["observation"][key] is not None}


def _say(label: str, text: str) -> None:
    print(f"{label:9}{printable(text)}")


def _describe_trial(trial: _Trial, readings: Readings | None, table: Table | None) -> Iterator[tuple[str, str]]:
    if readings is not None:
        times = np.unique(readings.times.values) if table is None else table.times
        yield (
            "times",
            f"{len(times):,} in {quote(readings.times.name)}, from {format_time(times[0])} to {format_time(times[-1])}",
        )
        if table is None:
            yield "sensors", f"{len(readings.sensors):,}: {quote_all(readings.sensors)}"
        else:
            yield from _describe_table(table)
        yield from (("note", note) for note in (table or readings).notes)
    elif trial.format == "text":
        with suppress(InputError):
            lines = read_text(trial.file, trial.options.get("encoding"), trial.options.get("sheet")).content.split(
                "\n", 1000
            )[:1000]
            numbers = [number for number, line in enumerate(lines, 1) if line.strip() and line[:2] not in ("#", "# ")]
            yield from ((f"line {number}", lines[number - 1][:110]) for number in numbers[:_FIRST_LINES])
    for key, reason in trial.assumed.items():
        yield "needs", f"{key}, assumed to be {hydra_value(trial.options[key])}: {reason}"


def _describe_table(table: Table) -> Iterator[tuple[str, str]]:
    steps, absent = table.steps, np.isnan(table.values)
    yield "steps", ", ".join(map(str, steps if len(steps) < 7 else [*steps[:3], "...", steps[-1]]))
    if table.values.ndim == 3:
        yield "batch", f"{len(table.values):,} experiments"
    yield "sensors", f"{len(table.sensors):,}, in the order of the operator's outputs"
    for index, name in enumerate(table.sensors[:_MOST_SENSORS]):
        own = table.values[..., index][~absent[..., index]]
        text = f"{own.min():g} to {own.max():g}" if own.size else "no values"
        errors = table.variances is not None and not np.isnan(table.variances[..., index]).all()
        yield "", f"{index} {name!r}: {text}, {absent[..., index].sum():,} missing{', with errors' * errors}"
    if len(table.sensors) > _MOST_SENSORS:
        yield "", f"and {len(table.sensors) - _MOST_SENSORS:,} more"
    yield "gaps", f"{absent.sum():,} of {absent.size:,} values missing"
    if len(steps) > 1 and (jumps := np.diff(steps)).max() > jumps.min():
        at = int(jumps.argmax())
        yield (
            "",
            f"rows are {jumps.min():,} to {jumps.max():,} steps apart, the most after {format_time(table.times[at])}",
        )
    if table.locations is not None:
        low, high = (reduce(table.locations, axis=(0, 1)) for reduce in (np.fmin.reduce, np.fmax.reduce))
        yield "places", ", ".join(f"{least:g} to {most:g}" for least, most in zip(low, high, strict=True))
