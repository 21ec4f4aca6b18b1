"""What a job of a Hydra multirun may use of its machine."""

import os
import sys
from pathlib import Path
from typing import TypedDict

from omegaconf import DictConfig

from torchdarn.config.cells import Launch
from torchdarn.config.multirun import Multirun


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class _Share(TypedDict, total=False):
    threads: int
    job: int
    neighbours: int


def _share(hydra_config: DictConfig) -> _Share:
    """How many cores this job may use, and its number among the jobs that may run beside it."""
    launcher = hydra_config.launcher
    kind = launcher._target_.lower() if hydra_config.mode.name == "MULTIRUN" else "basic"
    cores = usable_cores()
    if "joblib" in kind:
        share = max(1, cores // (launcher.n_jobs if launcher.n_jobs > 0 else cores))
    elif "submitit" in kind:
        share = launcher.cpus_per_task or 1
    elif "ray" in kind:
        share = max(1, int(launcher.ray.remote.get("num_cpus") or 1))
    else:
        return {}
    return {"threads": share, "job": hydra_config.job.num, "neighbours": max(1, cores // share)}


def enter_job(hydra_config: DictConfig, record: dict[str, str]) -> Launch:
    """Put this process where its multirun was started, with the GPUs that were visible there."""
    if (multirun := Multirun.of_job(hydra_config)) is None:
        return Launch(record, **_share(hydra_config))
    if not Path(multirun.folder, "multirun.yaml").exists():
        print(f"note: this job's machine does not share {multirun.folder}; its results stay there", file=sys.stderr)
    if not hydra_config.job.chdir and Path(multirun.launched_in).is_dir():  # for relative files and modules
        os.chdir(multirun.launched_in)
    launcher = hydra_config.launcher
    if launcher._target_.endswith("submitit_launcher.LocalLauncher") and launcher.gpus_per_node is None:
        os.environ.pop("CUDA_VISIBLE_DEVICES", None)  # submitit hides all that were not asked for
        os.environ.update({} if multirun.visible_gpus is None else {"CUDA_VISIBLE_DEVICES": multirun.visible_gpus})
    return Launch(record, swept=tuple(multirun.swept), stop_file=Path(multirun.stop_file), **_share(hydra_config))
