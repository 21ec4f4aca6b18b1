"""`run`: a command line from Python, as an xarray Dataset."""

import os
import re
import shlex
import subprocess
import sys
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from torchdarn.config import composing, grid, multirun
from torchdarn.config.cells import Launch
from torchdarn.errors import InputError
from torchdarn.reporting import consistency
from torchdarn.reporting.labelled import scores_as_dataset
from torchdarn.store import storage
from torchdarn.studies.run import run_config

if TYPE_CHECKING:
    import xarray

_MULTIRUN = ("-m", "--multirun")
_SEVERAL_WORDS = re.compile(r"""(^|\s)(-m|--multirun)(\s|$)|\s['"]?[+~]*[\w./@]+=""")
_PATH_WITH_BACKSLASH = re.compile(r"\\[\w.]|\b[A-Za-z]:\\")


def _words(arguments: tuple[str, ...]) -> list[str]:
    """A whole command line in one string is split as a shell would. A space in one override's value splits nothing."""
    for argument in arguments:
        if not isinstance(argument, str):
            raise InputError(f"each override must be a string such as 'filter=etkf', got {argument!r}")
    words = []
    for argument in arguments:
        words += _split(argument) if _SEVERAL_WORDS.search(argument) else [argument]
    return [word for word in words if word]


def _split(line: str) -> list[str]:
    """Split a command line at its spaces and quotes. In a line with a Windows path, a backslash escapes nothing."""
    lexer = shlex.shlex(line, posix=True)
    lexer.whitespace_split = True
    lexer.commenters = ""
    if _PATH_WITH_BACKSLASH.search(line):
        lexer.escape = ""
    try:
        return list(lexer)
    except ValueError as error:
        raise InputError(f"{line!r} cannot be split ({error}); give each override as a string of its own") from None


def _in_this_process(overrides: list[str]) -> tuple[Path, list[dict[str, Any]]]:
    config, threads, path = composing.compose(overrides), torch.get_num_threads(), list(sys.path)
    plain, folder = composing.plain(config), composing.run_folder(overrides)
    try:
        summary = run_config(plain, grid.cells(plain), folder, Launch(composing.record(config, overrides)))
    finally:
        sys.path[:] = path  # a function of the user's is looked for in the current folder too
        if threads != torch.get_num_threads():
            torch.set_num_threads(threads)
    return folder, summary["experiments"]


def _as_multirun(overrides: list[str]) -> tuple[Path, list[dict[str, Any]]]:
    """Hydra's launchers need a program of their own."""
    parser = OverridesParser.create()
    swept = {one.key_or_group: one for one in parser.parse_overrides(overrides) if one.is_sweep_override()}
    fixed = [one.input_line for one in parser.parse_overrides(overrides) if not one.is_sweep_override()]
    folder = composing.run_folder([line for line in fixed if line], "sweep", named_after=overrides)
    placed = multirun.override("hydra.sweep.dir", multirun.literal(str(folder)))
    command = [sys.executable, "-m", "torchdarn", "-m", *overrides, placed]
    done = subprocess.run(
        command,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        env=os.environ | {"PYTHONIOENCODING": "utf-8"},
        encoding="utf-8",
        errors="replace",
    )
    if done.returncode:
        raise InputError(done.stderr.strip().rpartition("torchdarn: ")[2].removeprefix("error: "))
    print(done.stderr, end="", file=sys.stderr)
    entries = []
    for path in sorted(folder.rglob("summary.json"), key=lambda path: (len(str(path)), path)):
        own: Any = OmegaConf.to_container(OmegaConf.load(path.with_name(".hydra") / "overrides.yaml"))
        params = {one.key_or_group: one.value() for one in parser.parse_overrides(own) if one.key_or_group in swept}
        entries += [entry | {"params": params | entry["params"]} for entry in storage.read_json(path)["experiments"]]
    return folder, entries


def run(*overrides: str) -> "xarray.Dataset":
    """What `torchdarn OVERRIDES` does, with its run folder, as the scores of `summary.json` by grid key and repeat.

    Each override is a string, or one string holds them all. The folder is in `attrs["folder"]`. A key that a case lacks
    is NaN there. A multirun, with "-m", runs in a process of its own, and has its swept keys as dimensions too. Any
    other run can name a function or a filter of the notebook, as `__main__.name`.

    >>> import torchdarn as td
    >>> td.run("filter=etkf", "+grid.filter.inflation=[1.0,1.1]").rmse.dims  # doctest: +SKIP
    ('filter.inflation', 'repeat')
    """
    words = _words(overrides)
    for word in words:
        if word.startswith("-") and word not in _MULTIRUN:
            raise InputError(f"{word} is not an override; of the command's flags, run takes only -m")
    plain = [composing.with_path_quoted(word) for word in words if word not in _MULTIRUN]
    try:
        folder, entries = _in_this_process(plain) if len(plain) == len(words) else _as_multirun(plain)
    except (HydraException, OmegaConfBaseException) as error:
        raise InputError(grid.explain_error(error)) from None
    advice, failures = ([entry.get(name) for entry in entries] for name in ("advice", "failure"))
    for sentence in (*consistency.failures(failures), *consistency.sentences(advice)):
        warnings.warn(sentence, stacklevel=2)
    return scores_as_dataset(entries).assign_attrs(folder=str(folder))
