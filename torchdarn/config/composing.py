"""Hydra's side of the config: its schema and resolver, and composing one without the command line."""

import hashlib
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import cast

import hydra
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf

from torchdarn.config import filters
from torchdarn.config.schema import CONFIG_FOLDER, FREE_KEYS, GROUP_CHOICE, Config, ConfigTree

# It has a backslash before a name. It is in no quotes or list, and is no sweep.
_WINDOWS_PATH = re.compile(r"""(?!['"\[{])[^,]*\\\w[^,]*""")


def _choice_in_name(group: str, chosen: str | None, overrides: list[str]) -> str:
    """The filter or the model; "filters" or "models" in a sweep over them."""
    for key, _, value in (override.lstrip("+").partition("=") for override in overrides):
        if key in (group, f"{group}.name", f"{group}.function", f"grid.{group}", f"grid.{group}{GROUP_CHOICE}"):
            if re.search(r"[,(\[]", value):
                return f"{group}s"
            chosen = value.rpartition(".")[2] if value != "custom" else chosen
    return re.sub(r"\W", "_", str(chosen), flags=re.ASCII)[:30]


def _folder_name(experiment: str | None, overrides: list[str], now: str, choices: DictConfig | None = None) -> str:
    """A study's name has no time in it, so that the same command finds its finished parts again."""
    telling = sorted(override for override in overrides if override.split("=")[0] not in FREE_KEYS)
    names = [_choice_in_name(group, choices.get(group), telling) for group in ("filter", "model")] if choices else []
    return f"{experiment or '_'.join([now, *names])}_{hashlib.sha256(repr(telling).encode()).hexdigest()[:6]}"


def register() -> None:
    ConfigStore.instance().store(name="schema", node=Config)
    OmegaConf.register_new_resolver("folder_name", _folder_name, replace=True)


def plain(config: DictConfig) -> ConfigTree:
    return cast(ConfigTree, OmegaConf.to_container(config, resolve=True, throw_on_missing=True))


def with_path_quoted(override: str) -> str:
    r"""The override, with a Windows path in quotes if Hydra would refuse it or drop one of its backslashes.

    >>> print(with_path_quoted(r"observation.file=\\server\obs.csv"))
    observation.file='\\server\obs.csv'
    """
    key, _, value = override.partition("=")
    if not _WINDOWS_PATH.fullmatch(value):
        return override
    is_on_a_server = re.match(r"\\\\\w", value)
    if not is_on_a_server:
        with suppress(HydraException):
            OverridesParser.create().parse_overrides([override])
            return override
    return f"{key}={QuotedString(value, Quote.single).with_quotes()}"


def untangle_arguments(overrides: list[str]) -> list[str]:
    """The overrides as Hydra needs them.

    `grid.filter` cannot be both a list and the parent of `grid.filter.beta`, so then the list moves a level down; so
    in a case. And a custom filter's own keys, which the schema lacks, are added to it.
    """
    keys = [override.partition("=")[0].lstrip("+") for override in overrides]
    parents = {key.rpartition(".")[0] for key in keys if key.startswith(("grid.", "cases."))} - {"grid"}
    custom, found = any(key.endswith("filter.function") for key in keys), []
    for key, override in zip(keys, map(with_path_quoted, overrides), strict=True):
        if custom and override.startswith("filter.") and key[7:] not in ("name", "function", *filters.keys()):
            override = f"++{override}"
        is_group = key in parents and not override.partition("=")[2].startswith("{")
        found.append(override.replace("=", f"{GROUP_CHOICE}=", 1) if is_group else override)
    return found


def compose(overrides: list[str], with_hydra: bool = False) -> DictConfig:
    register()
    callers = GlobalHydra.instance().hydra  # the caller may be a Hydra application
    GlobalHydra.instance().clear()
    try:
        with hydra.initialize_config_dir(str(CONFIG_FOLDER), version_base="1.3"):
            return hydra.compose("config", untangle_arguments(overrides), return_hydra_config=with_hydra)
    finally:
        GlobalHydra.instance().hydra = callers


def run_folder(overrides: list[str], mode: str = "run", named_after: list[str] | None = None) -> Path:
    config = compose(overrides, with_hydra=True)
    if named_after is not None:
        config.hydra.overrides.task = [
            word for word in untangle_arguments(named_after) if not word.lstrip("+").startswith("hydra")
        ]
    return Path(config.hydra[mode].dir).absolute()


def record(config: DictConfig, overrides: Sequence[str], hydra_config: DictConfig | None = None) -> dict[str, str]:
    """What Hydra would write to `.hydra`. It would do so before we could refuse to overwrite another run's."""
    parts = {"config": config, "overrides": overrides} | ({"hydra": {"hydra": hydra_config}} if hydra_config else {})
    return {f"{name}.yaml": OmegaConf.to_yaml(part) for name, part in parts.items()}
