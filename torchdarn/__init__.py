"""Data assimilation with residual nudging, in PyTorch.

The public names are those of `__all__`; everything else may change. They are imported at their first use, so that the
command line can answer without loading torch.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchdarn.errors import InputError
    from torchdarn.filters.denkf import DEnKF
    from torchdarn.filters.eakf import EAKF
    from torchdarn.filters.enkf import EnKF
    from torchdarn.filters.etkf import ETKF, LETKF
    from torchdarn.filters.guarded_map import GuardedMAP
    from torchdarn.filters.ienks import IEnKS
    from torchdarn.filters.ietkf_rn import IETKFRN
    from torchdarn.filters.inversion_rn import InversionRN
    from torchdarn.filters.linear_rn import LinearRN
    from torchdarn.filters.lm_enrml import LMEnRML
    from torchdarn.filters.none import NoFilter
    from torchdarn.models.custom import ODE
    from torchdarn.numerics.geometry import Geometry
    from torchdarn.observations.record import Observations, read_observations
    from torchdarn.runs.analyser import Analyser
    from torchdarn.runs.assimilation import Result, assimilate
    from torchdarn.updates.guard import Guard

_MODULES = {
    "analyser": "Analyser",
    "assimilation": "Result assimilate",
    "errors": "InputError",
    "filters.denkf": "DEnKF",
    "filters.eakf": "EAKF",
    "filters.enkf": "EnKF",
    "filters.etkf": "ETKF LETKF",
    "filters.guard": "Guard",
    "filters.guarded_map": "GuardedMAP",
    "filters.ienks": "IEnKS",
    "filters.ietkf_rn": "IETKFRN",
    "filters.inversion_rn": "InversionRN",
    "filters.linear_rn": "LinearRN",
    "filters.lm_enrml": "LMEnRML",
    "filters.none": "NoFilter",
    "geometry": "Geometry",
    "models.custom": "ODE",
    "observations.record": "Observations read_observations",
}

__all__ = [
    "EAKF",
    "ETKF",
    "IETKFRN",
    "LETKF",
    "ODE",
    "Analyser",
    "DEnKF",
    "EnKF",
    "Geometry",
    "Guard",
    "GuardedMAP",
    "IEnKS",
    "InputError",
    "InversionRN",
    "LMEnRML",
    "LinearRN",
    "NoFilter",
    "Observations",
    "Result",
    "assimilate",
    "read_observations",
]


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names.split():
            return getattr(importlib.import_module(f"torchdarn.{module}"), name)
    raise AttributeError(f"module 'torchdarn' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
