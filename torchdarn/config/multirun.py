"""A multirun as one piece of work: one folder, what its jobs are told, and one Ctrl-C for them all.

Hydra composes each job's config again, in the job's own process and folder. So whatever must be the same for all is
settled here, before the first job, and handed on as overrides.
"""

import json
import os
import re
import secrets
import signal
import threading
import time
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, ClassVar
from urllib.parse import quote, unquote

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf, read_write

from torchdarn.errors import Interrupted

_VARIABLE = "TORCHDARN_MULTIRUN"
_PATIENCE = 60.0  # seconds for the jobs to save


@dataclass(frozen=True)
class Multirun:
    folder: str
    launched_in: str
    stop_file: str  # it appears at Ctrl-C. Its name is new at each launch, so a job that is still queued never starts
    swept: list[str]
    visible_gpus: str | None

    def as_text(self) -> str:
        return quote(json.dumps(asdict(self)))

    @classmethod
    def of_job(cls, hydra_config: DictConfig) -> "Multirun | None":
        text = hydra_config.job.env_set.get(_VARIABLE)
        return None if text is None else cls(**json.loads(unquote(text)))


def literal(text: str) -> str:
    """Text that OmegaConf does not take for an interpolation."""
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", text)


def override(key: str, value: str) -> str:
    plain = re.fullmatch(r"[\w./-]*/[\w./-]*", value, re.ASCII)
    return f"{key}={value if plain else QuotedString(value, Quote.single).with_quotes()}"


def _swept_keys(hydra: DictConfig) -> list[str]:
    listed = [f"{key}={values}" for key, values in (hydra.sweeper.get("params") or {}).items()]
    given: Any = OmegaConf.to_container(hydra.overrides.task)  # with interpolations left as they are
    overrides = OverridesParser.create().parse_overrides(listed + given)
    return [one.key_or_group for one in overrides if one.is_sweep_override()]


def _pinned_folder(hydra: DictConfig) -> str:
    """The default is named after all jobs' overrides. A user's own may be meant to differ from job to job."""
    unresolved: Any = OmegaConf.to_container(hydra)
    written = unresolved["sweep"]["dir"].replace("${hydra.run.dir}", unresolved["run"]["dir"])
    if "${folder_name:" in written:
        written = literal(hydra.sweep.dir)
    copied_back = "RayAWS" in hydra.launcher._target_  # from the same relative folder on another machine
    return written if copied_back or os.path.isabs(hydra.sweep.dir) else os.path.join(literal(os.getcwd()), written)


def _jobs_at_work() -> bool:
    """Whether a process below this one holds a run folder. Jobs on other machines outlive us, and need no waiting."""
    import psutil

    for child in psutil.Process().children(recursive=True):
        with suppress(psutil.Error):
            if any(Path(file.path).name == ".lock" for file in child.open_files()):
                return True
    return False


def _stop_jobs_at_signals(stop_file: Path) -> None:
    def stop(number: int, frame: object) -> None:
        if not stop_file.exists():  # else this is the second signal, and nothing is waited for
            stop_file.parent.mkdir(parents=True, exist_ok=True)
            stop_file.touch()
            deadline = time.monotonic() + _PATIENCE
            while _jobs_at_work() and time.monotonic() < deadline:
                time.sleep(0.1)
        raise Interrupted(number, "each job stops at a checkpoint")

    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, stop)
    if hasattr(signal, "pthread_sigmask"):
        from multiprocessing import resource_tracker

        # A terminal sends Ctrl-C to the launcher's processes too, and they would kill their jobs unsaved. They inherit
        # this mask instead, and a thread from before it takes the signal for us. The tracker would lift the mask.
        resource_tracker.ensure_running()
        threading.Thread(target=threading.Event().wait, name="torchdarn-signals", daemon=True).start()
        signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})


class OnePiece(Callback):
    launched: ClassVar[Multirun | None] = None  # by this process

    def on_multirun_start(self, config: DictConfig, **_: object) -> None:
        hydra, pinned = config.hydra, _pinned_folder(config.hydra)
        with read_write(hydra):
            hydra.sweep.dir = pinned
            folder, gpus = hydra.sweep.dir, os.environ.get("CUDA_VISIBLE_DEVICES")
            stop_file = Path(folder, f".stopped-{secrets.token_hex(4)}")
            OnePiece.launched = multirun = Multirun(folder, os.getcwd(), str(stop_file), _swept_keys(hydra), gpus)
            handed_on = {"hydra.sweep.dir": pinned, f"++hydra.job.env_set.{_VARIABLE}": multirun.as_text()}
            hydra.overrides.hydra.extend([override(key, value) for key, value in handed_on.items()])
        if not hydra.launcher._target_.endswith(".BasicLauncher"):
            _stop_jobs_at_signals(stop_file)
