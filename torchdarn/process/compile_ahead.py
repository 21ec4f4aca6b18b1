"""In the first run after installing, other processes compile the kernels that come last in every cycle.

They only fill the cache: whatever they have not finished, the run compiles itself. A run that is held to one thread
stays on one core.
"""

import atexit
import os
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

_FOLDER = Path(__file__).parents[1] / "kernels"
_started: set[str] = set()


def _launch(*groups: str) -> None:
    _started.update(groups)
    command, nowhere = [sys.executable, "-m", "torchdarn.kernels.samples", *groups], subprocess.DEVNULL
    with suppress(OSError):
        helper = subprocess.Popen(command, cwd=_FOLDER.parents[1], stdin=nowhere, stdout=nowhere, stderr=nowhere)
        atexit.register(helper.wait)
        atexit.register(helper.kill)  # this one comes first


def start_before_torch(cores: int) -> None:
    """If the cache is plainly empty. With this head start there is time for the transform too."""
    own = os.environ.get("NUMBA_CACHE_DIR")
    held = cores == 1 or "1" in (os.environ.get("OMP_NUM_THREADS"), os.environ.get("MKL_NUM_THREADS"))
    if held or _started or not (own or os.access(_FOLDER, os.W_OK)):
        return
    if not any(Path(own).glob("ensemble_*/*.nbi") if own else _FOLDER.glob("ensemble/__pycache__/*.nbi")):
        _launch("transform", "statistics")


def start(folder: str, module: str) -> None:
    """As a kernel of this module is first called. `folder` is that of the cache."""
    import torch

    from torchdarn.kernels.jit import caching

    is_guarded_map = module.endswith(".nonlinearity")
    for group in sorted({"statistics", *["finishing"] * is_guarded_map} - _started):
        pattern = f"{group}.*_{caching.digest(next(_FOLDER.glob(f'*/{group}.py')))}-*.nbi"
        if torch.get_num_threads() > 1 and not any(Path(folder).parents[1].glob(f"**/{pattern}")):
            _launch(group)
