"""A Ray node that keeps to this machine, for `hydra/launcher=ray` without an address.

By default Ray reports usage, serves a dashboard and listens on every interface. Even with reports off, it asks the
metadata addresses of three clouds where it runs, unless it finds a cluster file in the home folder.
"""

import atexit
import os
import secrets
import shutil
import tempfile
from pathlib import Path
from typing import Any

from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf


def _start(options: dict[str, Any]) -> None:
    os.environ["RAY_USAGE_STATS_ENABLED"] = "0"
    os.environ["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "0"  # on any system, this means loopback only
    os.environ.setdefault("RAY_AUTH_TOKEN", secrets.token_hex(32))  # a token file would differ between the homes
    import ray

    home, stand_in = str(Path.home()), tempfile.mkdtemp(prefix="torchdarn-ray-")
    atexit.register(shutil.rmtree, stand_in, ignore_errors=True)
    Path(stand_in, "ray_bootstrap_config.yaml").write_text("provider: {type: local}\n", encoding="utf-8")
    options.setdefault("runtime_env", {}).setdefault("env_vars", {}).setdefault("HOME", home)  # the jobs keep theirs
    os.environ["HOME"] = stand_in
    try:
        ray.init(**{"include_dashboard": False} | options | {"address": "local"})
    finally:
        os.environ["HOME"] = home


class LocalRay(Callback):
    """The launcher then finds Ray running, and uses it."""

    def on_multirun_start(self, config: DictConfig, **_: object) -> None:
        launcher = config.hydra.launcher
        if not launcher._target_.endswith(".RayLauncher"):
            return
        options: Any = OmegaConf.to_container(launcher.ray.init, resolve=True)
        if (options.get("address") or os.environ.get("RAY_ADDRESS", "local")) == "local":
            try:
                _start(options)
            except Exception as error:  # Hydra would only warn, and then start Ray with its defaults
                raise SystemExit(f"torchdarn: error: Ray did not start: {error}") from error
