"""Filters from settings."""

import re
from typing import Any

from torchdarn.config import checks, filters
from torchdarn.config.cells import Cell
from torchdarn.config.schema import CUSTOM, Settings, section
from torchdarn.errors import InputError
from torchdarn.filters.contract import Filter
from torchdarn.filters.settings import config_keys
from torchdarn.studies import loading


def column(cells: list[Settings], key: str) -> Any:
    """The value that the experiments share, or the list of their numbers."""
    values = [settings[key] for settings in cells]
    return values if checks.is_number(values[0]) and len(set(values)) > 1 else values[0]


def filter_class(settings: Settings) -> type[Filter]:
    if settings["filter.name"] != CUSTOM:
        return filters.listed()[settings["filter.name"]].load()
    found = loading.function(settings, "filter.function")
    if not (isinstance(found, type) and issubclass(found, Filter)) or found.__abstractmethods__:
        raise InputError(f"filter.function={settings['filter.function']} must be a subclass of Filter with an update")
    return found


def keys_read(settings: Settings) -> dict[str, bool]:
    """The `filter.*` keys that the cell's filter reads, and whether each may differ within a batch."""
    own = config_keys(filter_class(settings), section(settings, "filter"))
    return {f"filter.{name}": batched for name, batched in own.items()}


def unused_keys(cells: list[Cell]) -> list[str]:
    """The filter keys that are set, and that no filter of the run reads. One that no filter has at all is refused."""
    used = {"filter.name", *(key for cell in cells for key in keys_read(cell.settings))}
    used |= {"filter.function" for cell in cells if cell.settings["filter.name"] == CUSTOM}
    unused = sorted({f"filter.{key}" for cell in cells for key in section(cell.settings, "filter")} - used)
    for key in unused:
        if key.removeprefix("filter.") not in (*filters.keys(), "function"):
            raise checks.unknown_key(key, used)
    return unused


def make_filter(cells: list[Settings]) -> Filter:
    kind, keys = filter_class(cells[0]), keys_read(cells[0])
    options = {key.removeprefix("filter."): column(cells, key) for key in keys if cells[0].get(key) is not None}
    try:
        return kind(**options)
    except InputError as error:
        raise InputError(re.sub(rf"^(?=({'|'.join(options) or '$'})\b)", "filter.", str(error))) from None
    except TypeError as error:  # a setting of the user's that has no default
        raise InputError(f"{kind.__name__} cannot be made from its filter.* keys: {error}") from error
