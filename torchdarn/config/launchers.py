"""What a job of a Hydra multirun may use of its machine."""

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf


@dataclass(frozen=True)
class Launch:
    """How the job was started."""

    hydra_record: dict[str, str] = field(default_factory=dict)
    threads: int | None = None  # its share of the cores, under a parallel launcher
    job: int = 0
    neighbours: int = 1  # the jobs that may share the machine's memory, itself included
    swept: tuple[str, ...] = ()  # the keys and groups that differ between the jobs of its multirun
    stop_file: Path | None = None  # appears when its multirun is stopped


def swept_keys(hydra_config: Any) -> tuple[str, ...]:
    from hydra.core.override_parser.overrides_parser import OverridesParser

    record = Path(hydra_config.sweep.dir, "multirun.yaml")
    if hydra_config.mode.name != "MULTIRUN" or not record.exists():
        return ()
    listed = [f"{key}={values}" for key, values in (hydra_config.sweeper.get("params") or {}).items()]
    overrides = OverridesParser.create().parse_overrides([*listed, *OmegaConf.load(record).hydra.overrides.task])
    return tuple(override.key_or_group for override in overrides if override.is_sweep_override())


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def launch_facts(hydra_config: Any) -> dict[str, Any]:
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
