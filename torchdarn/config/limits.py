"""How large a setting may be. docs/limits.md has the table."""

import sys

from torchdarn.config.schema import Settings
from torchdarn.errors import InputError

GRID_CELLS = 10**5
EXPERIMENTS = 10**7
_LARGEST = {
    "steps": 10**9,
    "model.spin_up": 10**9,
    "model.substeps": 10**7,
    "truth.spin_up": 10**9,
    "truth.substeps": 10**7,
    "threads": 10**4,
    # Far beyond any memory. Below these, the run says how much it would need.
    "model.size": 10**15,
    "truth.size": 10**15,
    "ensemble_size": 10**15,
    "observation.stride": 2**63 - 1,
}


def _is_read(key: str, settings: Settings) -> bool:
    return key != "model.substeps" or settings["model.kind"] == "ode"


def check_magnitudes(settings: Settings) -> None:
    """Python's integers have no bound, and the other checks take them as floats."""
    for key, value in settings.items():
        if isinstance(value, int) and abs(value) > sys.float_info.max:
            raise InputError(f"{key} has {len(str(abs(value)))} digits, and the limit is {sys.float_info.max:.1e}")


def check_sizes(settings: Settings) -> None:
    for key, largest in _LARGEST.items():
        if (settings[key] or 0) > largest and _is_read(key, settings):
            raise InputError(f"{key}={settings[key]} is over the limit of {largest:,}; lower it")
