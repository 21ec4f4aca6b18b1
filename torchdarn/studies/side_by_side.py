"""Several commands, two at a time."""

import multiprocessing
import os
import threading
import time
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path

from torchdarn.config.launchers import usable_cores

_WORKERS = 2  # one run's Python overhead overlaps the other's kernels


def _end_with_parent() -> None:
    """A parent that is killed cannot stop its workers, and they would hold on to their folders."""

    def watch() -> None:
        if (parent := multiprocessing.parent_process()) is not None:
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _run(folder: Path, overrides: list[str]) -> str:
    from torchdarn.studies.run import run_overrides

    began = time.perf_counter()
    run_overrides(overrides, folder)
    return f"{folder.name}: {time.perf_counter() - began:.0f} s"


def run_side_by_side(commands: dict[Path, list[str]]) -> None:
    """Each in its folder, where it resumes. Give the longest first, so that the workers end together."""
    threads = f"threads={max(1, usable_cores() // _WORKERS)}"
    with ProcessPoolExecutor(_WORKERS, multiprocessing.get_context("spawn"), _end_with_parent) as pool:
        try:
            for done in as_completed([pool.submit(_run, folder, [*own, threads]) for folder, own in commands.items()]):
                print(done.result(), flush=True)
        except BaseException:
            for worker in multiprocessing.active_children():
                worker.kill()  # or it would take up the next run; the last checkpoints stand
            raise
