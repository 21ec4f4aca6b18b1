"""What a job of a Hydra multirun may use of its machine."""

import os
from typing import Any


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
