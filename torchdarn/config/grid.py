"""From a config to its cells, and from cells to the groups that can share tensors."""

import itertools
import json
import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from functools import cache
from typing import Any

from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from torchdarn.config import checks, limits
from torchdarn.config.schema import CONFIG_FOLDER, GROUP_CHOICE, Config, Settings, flatten
from torchdarn.errors import InputError

KNOWN_KEYS = tuple(flatten(asdict(Config())))
_GROUPS = ("model", "observation", "filter")
_BATCHED = {
    *("seed", "model.forcing", "truth.forcing"),
    *("observation.every", "observation.variance", "observation.assumed_variance"),
    *("filter.inflation", "filter.additive_inflation", "filter.relaxation", "filter.localization", "filter.beta"),
    *("filter.max_iterations", "filter.gamma_scale", "filter.beta_lower", "filter.delta", "filter.damping"),
    "filter.model_runs",
}


@dataclass(frozen=True)
class Cell:
    params: Settings  # what sets it apart: its case and its grid values
    settings: Settings


@dataclass(frozen=True)
class Experiment:
    cell: Cell
    repeat: int
    index: int  # its place in the run's results


@cache
def _override(key: str, text: str) -> Settings:
    """What `key=value` sets, typed as the schema says. The value comes as JSON, so that it can be cached."""
    value = json.loads(text)
    if key in _GROUPS:
        options = sorted(path.stem for path in (CONFIG_FOLDER / key).glob("*.yaml"))
        if value not in options:
            raise InputError(f"{key} must be one of {', '.join(options)}; got {value!r}")
        return flatten(OmegaConf.to_container(OmegaConf.load(CONFIG_FOLDER / key / f"{value}.yaml")), f"{key}.")  # type: ignore[arg-type]
    if key not in KNOWN_KEYS:
        raise checks.unknown_key(key, KNOWN_KEYS)
    config = OmegaConf.structured(Config)
    try:
        OmegaConf.update(config, key, value, merge=False)
    except OmegaConfBaseException as error:
        raise InputError(f"{key}: {str(error).splitlines()[0]}") from None
    typed = OmegaConf.select(config, key)
    return {key: OmegaConf.to_container(typed) if OmegaConf.is_config(typed) else typed}


def _applied(settings: Settings, overrides: Settings) -> Settings:
    for key in sorted(overrides, key=lambda key: key not in _GROUPS):
        settings = settings | _override(key, json.dumps(overrides[key]))
    return settings


def _choices(grid: Settings) -> Iterator[Settings]:
    return (dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values()))


def _experiment_count(settings: Settings, grid: Settings) -> int:
    """Found without making the cells, which is slow for a large grid."""
    for key, values in grid.items():
        if not isinstance(values, list) or not values:
            raise InputError(f"grid.{key} must be a list of values, such as [1,2]; got {values!r}")
    if (count := math.prod(map(len, grid.values()))) > limits.GRID_CELLS:
        raise InputError(f"grid has {count:,} cells, over the limit of {limits.GRID_CELLS:,}; split it")
    deciding = {key: values for key, values in grid.items() if key in ("repeats", "observation.file")}
    repeats = [checks.repeats(_applied(settings, choice)) for choice in _choices(deciding)]
    return count // len(repeats) * sum(repeats)


def _grid_cells(settings: Settings, grid: Settings, params: Settings) -> list[Cell]:
    for key, values in grid.items():
        if any(value in values[:place] for place, value in enumerate(values)):
            raise InputError(f"grid.{key} lists a value twice: {values}")
    return [Cell(params | choice, checks.checked(_applied(settings, choice))) for choice in _choices(grid)]


def base_settings(config: dict[str, Any]) -> Settings:
    settings = flatten({key: value for key, value in config.items() if key not in ("grid", "cases")})
    for key in settings.keys() - set(KNOWN_KEYS):
        raise checks.unknown_key(key, KNOWN_KEYS)
    for key in set(settings["best_of"]) - {*KNOWN_KEYS, *_GROUPS}:
        raise checks.unknown_key(key, KNOWN_KEYS)
    return settings


def _cases(config: dict[str, Any]) -> list[tuple[Settings, Settings, Settings]]:
    """The settings, grid and params of each case, or of the config itself if it has none."""
    settings = base_settings(config)
    grid = {key.removesuffix(GROUP_CHOICE): values for key, values in flatten(config["grid"]).items()}
    if not config["cases"]:
        return [(settings, grid, {})]
    found = []
    for name, case in config["cases"].items():
        if not isinstance(case, dict) or not isinstance(case.get("grid", {}), dict):
            raise InputError(f"cases.{name} must map keys to values, got {case!r}")
        overrides = flatten({key: value for key, value in case.items() if key != "grid"})
        found.append((_applied(settings, overrides), grid | flatten(case.get("grid", {})), {"case": name}))
    return found


def cells(config: dict[str, Any]) -> list[Cell]:
    """Each case, or the config itself if it has none, crossed with the grid and with the case's own grid."""
    cases = _cases(config)
    if (count := sum(_experiment_count(settings, grid) for settings, grid, _ in cases)) > limits.EXPERIMENTS:
        raise InputError(
            f"repeats, over all cells, come to {count:,} experiments, over the limit of {limits.EXPERIMENTS:,}; "
            "lower repeats, or split the grid or the cases"
        )
    return [cell for case in cases for cell in _grid_cells(*case)]


def _signature(settings: Settings) -> str:
    """Equal for cells that differ only in numbers that a tensor can hold, one for each experiment."""
    batched = {key for key in _BATCHED if checks.is_number(settings[key])}
    # On a large state the half-width sets the shapes of neighbour lists and tiles.
    if settings["filter.localization"] == 0 or (settings["model.size"] or math.inf) >= 128:
        batched.discard("filter.localization")
    return json.dumps({key: "batched" if key in batched else value for key, value in settings.items()})


def groups(all_cells: list[Cell]) -> list[list[Experiment]]:
    found: dict[str, list[Experiment]] = {}
    index = itertools.count()
    for cell in all_cells:
        experiments = [Experiment(cell, repeat, next(index)) for repeat in range(cell.settings["repeats"])]
        found.setdefault(_signature(cell.settings), []).extend(experiments)
    return list(found.values())
