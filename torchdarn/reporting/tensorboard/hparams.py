"""A cell's row in TensorBoard's HParams table.

No experiment summary is written: TensorBoard would take its columns from the first one in the logdir. Without any, it
collects the columns of all runs, and shows five: those that differ between runs, in the order of their names.
"""

from dataclasses import fields, is_dataclass
from typing import Any

from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins.hparams import api_pb2, plugin_data_pb2

from torchdarn.config.checks import is_number
from torchdarn.config.schema import FREE_KEYS, Config, Settings
from torchdarn.reporting.tables import printable
from torchdarn.reporting.tensorboard.summaries import for_plugin

_LONGEST_TEXT = 200
_FIRST, _SECOND = "*", "+"  # these sort before every key


def _typed_keys(config: type, prefix: str = "") -> set[str]:
    keys: set[str] = set()
    for field in fields(config):
        if isinstance(field.type, type) and is_dataclass(field.type):
            keys |= _typed_keys(field.type, f"{field.name}.")
        elif field.type is not Any:
            keys.add(prefix + field.name)
    return keys


_OF_ONE_TYPE = {*_typed_keys(Config), "case", "filter.bounds"}


def _columns_of(key: str, settings: Settings) -> dict[str, float | str]:
    """One text in a column of numbers ends its sorting and filtering, so a key that takes both has two columns."""
    value = settings.get(key)
    if value is None:
        return {}
    if is_number(value):
        return {key: value} | ({} if key in _OF_ONE_TYPE else {f"{key}.kind": settings.get(f"{key}.kind", "number")})
    text = printable(str(value).lower() if isinstance(value, bool) else value)[:_LONGEST_TEXT]
    return {key if key in _OF_ONE_TYPE else f"{key}.kind": text}


def columns(settings: Settings, swept: list[str]) -> dict[str, float | str]:
    """`swept` are the keys and groups that the user varied."""
    keys = [f"{key}.name" if f"{key}.name" in settings else key for key in swept]
    found: dict[str, float | str] = {}
    for key in settings:
        minor = key.startswith("log.") or key in (*FREE_KEYS, "best_of")
        is_kind = key.endswith(".kind") and key.removesuffix(".kind") in settings
        if key in keys or not (minor or is_kind):
            found |= _columns_of(key, settings)
    # Another filter, model or case changes many keys at once, which would push the swept ones out of sight.
    if any(key in ("case", "experiment") or key.endswith(".name") for key in keys):
        for key in keys:
            own = _columns_of(key, settings)
            found |= {(_FIRST if name == key else _SECOND) + name: value for name, value in own.items()}
    return found


def summaries(values: dict[str, float | str]) -> list[Summary]:
    start, end = plugin_data_pb2.SessionStartInfo(), plugin_data_pb2.SessionEndInfo(status=api_pb2.STATUS_SUCCESS)
    for name, value in values.items():
        setattr(start.hparams[name], "string_value" if isinstance(value, str) else "number_value", value)
    return [
        for_plugin(
            "hparams", f"_hparams_/{name}", plugin_data_pb2.HParamsPluginData(**{name: part}).SerializeToString()
        )
        for name, part in (("session_start_info", start), ("session_end_info", end))
    ]
