"""The `torchdarn` command: Hydra in, objects out. Torch is imported only once the config has passed its checks."""

import atexit
import gc
import importlib
import os
import shutil
import signal
import sys
from functools import cache
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from torchdarn.config import composing, grid, launchers, multirun, single_run
from torchdarn.config.help import help_text
from torchdarn.config.pasting import command_line
from torchdarn.config.schema import CONFIG_FOLDER
from torchdarn.errors import InputError, Interrupted
from torchdarn.process import allocator, collector, compile_ahead
from torchdarn.reporting import console


@cache
@collector.paused
def _import_for_good() -> None:
    """What the imports make lives as long as the process, so the collector need never look through it."""
    importlib.import_module("torchdarn.studies.run")
    gc.freeze()


def _run_job(config: DictConfig, hydra_config: Any) -> None:
    launch = launchers.enter_job(hydra_config, composing.record(config, hydra_config.overrides.task, hydra_config))
    plain = composing.plain(config)
    cells = grid.cells(plain)
    with compile_ahead.ending_helpers:
        if hydra_config.mode.name != "MULTIRUN" and plain["backend"] == "auto":
            compile_ahead.start_before_torch(launchers.usable_cores())
        _import_for_good()
        from torchdarn.reporting.closing import closing_text
        from torchdarn.studies.run import run_config

        allocator.allow_tuning()
        folder = Path(hydra_config.runtime.output_dir)
        summary = run_config(plain, cells, folder, launch)
        print(closing_text(summary, folder, hydra_config.overrides.task), flush=True)


def run_job(config: DictConfig) -> None:
    hydra_config: Any = HydraConfig.get()
    console.prepare()  # a launcher's worker has streams of its own
    try:
        _run_job(config, hydra_config)
    except KeyboardInterrupt as stop:
        reason = stop.args if isinstance(stop, Interrupted) else (signal.SIGINT, "the last checkpoint stands")
        raise Interrupted(*reason, hydra_config.runtime.output_dir) from None
    except InputError as error:
        if hydra_config.mode.name != "MULTIRUN":
            raise
        job = f"job {hydra_config.job.num} ({' '.join(hydra_config.overrides.task)})"
        print(f"{job} failed: {error}", file=sys.stderr)  # Hydra raises only the first, once all jobs have run
        raise InputError(f"{job}: {error}") from error


def _resuming_command(given: list[str], key: str, folder: str) -> str:
    """The command as it was typed, with its folder fixed."""
    program = [sys.executable, "-m", "torchdarn"] if given[0].endswith("__main__.py") else given[:1]
    program = ["torchdarn"] if shutil.which("torchdarn") == given[0] else program
    if any(argument.startswith(f"{key}=") and "${now" not in argument for argument in given):
        return command_line(program + given[1:])
    arguments = [argument for argument in given[1:] if not argument.startswith(f"{key}=")]
    last = max((at for at, word in enumerate(arguments) if "=" in word and word[0] != "-"), default=len(arguments))
    path = Path(folder).relative_to(Path.cwd()) if Path(folder).is_relative_to(Path.cwd()) else Path(folder)
    arguments.insert(last + 1, multirun.override(key, multirun.literal(str(path))))  # no flag may part the overrides
    return command_line(program + arguments)


def _describe_stop(stop: BaseException, given: list[str]) -> tuple[str, int]:
    number, message, *folder = stop.args if isinstance(stop, Interrupted) else (signal.SIGINT, "")
    message = "stopped" + f"; {message}" * bool(message)
    if (launched := multirun.OnePiece.launched) is not None:
        message += f". To go on, run\n{_resuming_command(given, 'hydra.sweep.dir', launched.folder)}"
    elif folder:
        message += f". To go on, run\n{_resuming_command(given, 'hydra.run.dir', folder[0])}"
    return message, 128 + number


def _dispatch() -> None:
    if sys.argv[1:2] == ["report"]:
        from torchdarn.reporting.command import report

        return report(sys.argv[2:])
    if sys.argv[1:2] == ["inspect"]:
        from torchdarn.files.inspection import inspect

        return inspect(sys.argv[2:])
    if sys.argv[1:2] == ["paper"]:
        from torchdarn.studies.paper.command import paper

        return paper(sys.argv[2:])
    if {"-h", "--help"} & set(sys.argv[1:]):
        return print(help_text())
    sys.argv[1:] = composing.untangle_arguments(sys.argv[1:])
    composing.register()
    os.environ["HYDRA_FULL_ERROR"] = "1"  # errors come here, instead of being printed as tracebacks
    if not any(argument.startswith("-") for argument in sys.argv[1:]) and single_run.try_run(run_job, sys.argv[1:]):
        return None
    return hydra.main(config_path=str(CONFIG_FOLDER), config_name="config", version_base="1.3")(run_job)()


def main() -> None:
    given = list(sys.argv)
    console.prepare()
    atexit.register(gc.freeze)  # the last collections would only free what the system is about to
    try:
        return _dispatch()
    except KeyboardInterrupt as stop:
        message, code = _describe_stop(stop, given)
    except BrokenPipeError:  # as with `torchdarn | head`
        os._exit(141)
    except InputError as error:
        message, code = f"error: {error}", 2
    except (HydraException, OmegaConfBaseException) as error:
        message, code = f"error: {grid.explain_error(error)}", 2
    except OSError as error:
        if error.filename is None:
            raise
        message, code = f"error: {error.filename}: {error.strerror}. What was saved before is kept.", 1
    print(f"torchdarn: {message}", file=sys.stderr)
    sys.exit(code)
