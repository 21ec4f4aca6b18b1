"""What the command prints once a run is finished."""

import re
import shutil
import sys
import textwrap
from collections.abc import Sequence
from pathlib import Path

from torchdarn.config import filters
from torchdarn.config.pasting import command_line
from torchdarn.reporting import consistency, score_files, tables
from torchdarn.reporting.plots import words
from torchdarn.reporting.summary_json import Summary
from torchdarn.store import storage

_PAPERS_FILTER = (
    "The spread is too small for the error. That is how the filter of Luo and Hoteit (2014) behaves: it bounds the "
    "residual where ordinary filters blow up, but its ensemble collapses, so it does not follow the truth closely. "
    "Next, try the recommended filter:"
)


def _fits(folder: Path) -> list[str]:
    """Their tables. Several are each named by their first experiment."""
    paths = sorted(folder.glob("fit*/fit.json"), key=lambda path: (len(str(path)), path))
    texts = {path.parent.name: storage.read_json(path).get("table", "") for path in paths}
    return [f"{name}:\n" * (len(texts) > 1) + text + "\n" for name, text in texts.items()]


def _command(program: str, arguments: Sequence[str]) -> str:
    """As it can be typed here: `make run` does not put its environment on the path."""
    beside = Path(sys.executable).with_name(program)
    is_found = shutil.which(program) == str(beside) or not beside.exists()
    return tables.printable(command_line([program if is_found else _short_path(beside), *arguments]))


def _short_path(path: Path) -> str:
    """A bare name would be looked for on the path, if it is a program's."""
    is_below = path.is_relative_to(Path.cwd()) and not (path.is_file() and path.parent == Path.cwd())
    return str(path.relative_to(Path.cwd()) if is_below else path)


def _describe_run(summary: Summary) -> list[str]:
    settings, count = summary["settings"], len(summary["experiments"])
    kind = "experiment" if settings.get("observation.file") else "twin experiment"
    source = "on the readings of a file" if settings.get("observation.file") else "on a simulated truth"
    described = "; ".join(words.heading(settings).split("\n"))
    return _wrap(tables.printable(f"{count} {kind}{'s' * (count > 1)}, {source}: {described}."))


def _wrap(text: str) -> list[str]:
    return textwrap.wrap(text, 118, break_long_words=False, break_on_hyphens=False)


def _compare_with_baseline(rows: list[tables.Row]) -> list[str]:
    error, baseline = (rows[0].score(name).mean for name in ("rmse", "rmse_no_assimilation"))
    if len(rows) > 1 or error is None or not baseline:
        return []
    return [f"The error is {tables.number(error / baseline, 2)} times that of no assimilation."]


def _advise(summary: Summary, overrides: Sequence[str]) -> list[str]:
    """The usual advice would make the known behaviour of the paper's filter look like a fault."""
    advice = [entry.get("advice") for entry in summary["experiments"]]
    listed = filters.listed().get(summary["settings"].get("filter.name", ""))
    is_too_narrow = any(advice) and all(own.startswith(consistency.TOO_LARGE) for own in advice if own)
    if not (listed and listed.collapses and is_too_narrow):
        return consistency.sentences(advice)
    kept = [own for own in overrides if not re.match(r"[+~]*(grid\.)?(filter|hydra)\b", own)]
    # A study names its own filter.
    is_study = any(own.lstrip("+").startswith("experiment=") for own in kept)
    return [*_wrap(_PAPERS_FILTER), "  " + _command("torchdarn", [*kept * (not is_study), "filter=guarded_map"])]


def closing_text(summary: Summary, folder: Path, overrides: Sequence[str] = ()) -> str:
    shown, rows, reasons = _short_path(folder), tables.rows_of([summary]), summary.get("device_reason", [])
    failures = consistency.failures([entry.get("failure") for entry in summary["experiments"]])
    ending = [f"device {summary['device']}" + f": {reasons[0]}" * (len(reasons) == 1)] if reasons else []
    ending.append(
        f"backend {summary['backend']}, {summary['seconds']:.2f} s of cycling; results in {tables.printable(shown)}"
    )
    if summary["settings"].get("log.tensorboard", True):
        ending.append(_command("tensorboard", [f"--logdir={shown}", "--samples_per_plugin=scalars=20000"]))
    paragraphs = [
        _describe_run(summary),
        [*_fits(folder), tables.as_text(rows)],
        [tables.key_to_columns(rows)],
        score_files.as_text(folder),
        [*_compare_with_baseline(rows), *_advise(summary, overrides), *map(tables.printable, failures)],
        ending,
    ]
    return "\n\n".join("\n".join(lines) for lines in paragraphs if lines)
