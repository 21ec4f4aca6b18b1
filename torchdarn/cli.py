"""The `torchdarn` command: Hydra in, objects out. Torch is imported only once the config has passed its checks."""

import os
import re
import sys
from pathlib import Path

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from torchdarn.config import checks, composing, grid, launchers
from torchdarn.config.help import help_text
from torchdarn.config.schema import CONFIG_FOLDER
from torchdarn.errors import InputError, Interrupted


def run_job(config: DictConfig) -> None:
    plain = composing.plain(config)
    cells = grid.cells(plain)
    for key in checks.unused_keys([cell.settings for cell in cells]):
        print(f"note: this filter does not use {key}", file=sys.stderr)

    from torchdarn.experiments.run import run

    hydra_config = HydraConfig.get()
    record = composing.record(config, hydra_config.overrides.task, hydra_config)
    launch = launchers.Launch(record, swept=launchers.swept_keys(hydra_config), **launchers.launch_facts(hydra_config))
    print(run(plain, cells, Path(hydra_config.runtime.output_dir), launch), flush=True)


def _explain(error: Exception) -> str:
    text = str(error).strip()
    if match := re.match(r"Could not override '([^']+)'\.\s+To append", text):
        key = match[1]
        return f"write +{key}=... to add it" if key.startswith(("grid.", "cases.")) else _unknown(key)
    if text.startswith("Error merging override") and error.__cause__ is not None:
        return f"{text.removeprefix('Error merging override ')}: {str(error.__cause__).splitlines()[0]}"
    return " ".join(text.split("Config search path:")[0].split())


def _unknown(key: str) -> str:
    return str(checks.unknown_key(key, grid.KNOWN_KEYS))


def _dispatch() -> None:
    if sys.argv[1:2] == ["report"]:
        from torchdarn.reporting.command import report

        return report(sys.argv[2:])
    if sys.argv[1:2] == ["paper"]:
        from torchdarn.experiments.paper.command import paper

        return paper(sys.argv[2:])
    if {"-h", "--help"} & set(sys.argv[1:]):
        return print(help_text())
    if not any(argument.startswith("-") for argument in sys.argv[1:]):
        grid.cells(composing.plain(composing.compose(sys.argv[1:])))  # before Hydra makes a folder for a bad config
    sys.argv[1:] = composing.untangled(sys.argv[1:])
    composing.register()
    os.environ["HYDRA_FULL_ERROR"] = "1"  # errors come here, instead of being printed as tracebacks
    return hydra.main(config_path=str(CONFIG_FOLDER), config_name="config", version_base="1.3")(run_job)()


def main() -> None:
    try:
        return _dispatch()
    except Interrupted as stop:
        message, code = f"stopped; {stop.args[1]}", 128 + stop.args[0]
    except BrokenPipeError:  # as with `torchdarn | head`
        os._exit(141)
    except KeyboardInterrupt:
        message, code = "stopped", 130
    except InputError as error:
        message, code = f"error: {error}", 2
    except (HydraException, OmegaConfBaseException) as error:
        message, code = f"error: {_explain(error)}", 2
    except OSError as error:
        if error.filename is None:
            raise
        message, code = f"error: {error.filename}: {error.strerror}. What was saved before is kept.", 1
    print(f"torchdarn: {message}", file=sys.stderr)
    sys.exit(code)
