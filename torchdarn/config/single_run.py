"""A command without flags, composed once. `hydra.main` composes twice, and makes the folder before any check."""

from collections.abc import Callable
from typing import Any

import hydra
from hydra.core.global_hydra import GlobalHydra
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from torchdarn.config import composing, grid
from torchdarn.config.schema import CONFIG_FOLDER
from torchdarn.process import collector


def try_run(job: Callable[[DictConfig], None], overrides: list[str]) -> bool:
    """Check the config and run the job, unless the config asks for a multirun."""
    with hydra.initialize_config_dir(str(CONFIG_FOLDER), version_base="1.3"):
        application: Any = GlobalHydra.instance().hydra  # one of its methods is replaced below
        with collector.paused:
            config = application.compose_config("config", overrides, RunMode.RUN, True, from_shell=False)
            grid.cells(composing.plain(OmegaConf.masked_copy(config, [key for key in config if key != "hydra"])))
        if config.hydra.mode == RunMode.MULTIRUN:
            return False
        application.compose_config = lambda **_: config
        application.run("config", job, overrides)
    return True
