"""The true model of a twin experiment, which may differ from the filter's."""

from dataclasses import asdict
from functools import cache

from omegaconf import OmegaConf

from torchdarn.config.schema import CONFIG_FOLDER, CUSTOM, ModelConfig, Settings, TruthConfig

OWN_KEYS = tuple(name for name in asdict(TruthConfig()) if name not in ("model", "parameters"))


@cache
def _defaults(name: str) -> Settings:
    path = CONFIG_FOLDER / "model" / f"{name}.yaml"
    return asdict(ModelConfig()) | (dict(OmegaConf.load(path)) if path.is_file() else {})


def forcing(settings: Settings) -> float:
    """It never follows `model.forcing`, so that setting that one makes a model error."""
    if settings["truth.forcing"] is not None:
        return settings["truth.forcing"]
    return _defaults(settings["truth.model"] or settings["model.name"])["forcing"]


def resolve(settings: Settings) -> Settings:
    """With `truth.name`, and the unset `truth.*` keys from `truth.model`'s defaults, or else from `model.*`."""
    name, usual = settings["truth.model"], {key: settings[f"model.{key}"] for key in OWN_KEYS}
    if name is not None:  # a user's model has no size or step of its own
        usual = _defaults(name) | {key: usual[key] for key in ("size", "dt") if name == CUSTOM}
    unset = {f"truth.{key}": usual[key] for key in OWN_KEYS if settings[f"truth.{key}"] is None}
    return settings | unset | {"truth.name": name or settings["model.name"], "truth.forcing": forcing(settings)}
