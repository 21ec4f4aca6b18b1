"""Which torch functions have a kernel, and whether kernels can run at all.

A kernel has the name and the arguments of the function that it mirrors. It may return None for arguments that it does
not serve, and the function then runs instead. So does it if Numba fails: a kernel is never a condition.
"""

import importlib
import threading
import warnings
from collections.abc import Callable
from functools import cache
from typing import NamedTuple, ParamSpec, TypeVar

P = ParamSpec("P")
R = TypeVar("R")

# `summary.json` and checkpoints list the kernels that ran. These have been renamed since, and are listed as they were.
_STORED_NAMES = {
    "arithmetic.scale": "arithmetic.scaled",
    "arithmetic.whiten_misfits": "arithmetic.misfits",
    "covariances.regress": "covariances.regressed",
    "covariances.tapered_covariance": "covariances.covariance",
    "etkf.analyse_plainly": "etkf.analysed",
    "fast_path.analyse": "calm.Calm",
    "finishing.bound_and_rotate": "finishing.finished",
    "gauss_newton.choose_best_trial": "gauss_newton.best",
    "gauss_newton.make_trials": "gauss_newton.trials",
    "learning.learn": "learning.learned",
    "long_lorenz96.forecast_long_ring": "long_lorenz96.forecast",
    "long_lorenz96.last_states_of_long_ring": "long_lorenz96.last_states",
    "moment_matching.find_curved_sensors": "scan.curved_sensors",
    "moment_matching.find_directions": "scan.directions",
    "moment_matching.match_moments": "scan.matched",
    "nonlinearity.anomalies_and_variances": "window.split",
    "nonlinearity.check_model": "window.checked",
    "nonlinearity.exceeds": "window.is_bent",
    "square_root.update_anomalies": "square_root.concluded",
    "statistics.join": "statistics.joined",
    "covariances.gaussian_taper": "covariances.gaussian",
}


class Kernel(NamedTuple):
    function: Callable[..., object]
    stored_name: str


class KernelError(Exception):
    """Numba could not compile or load a kernel."""


finders: dict[Callable[..., object], Callable[[], Callable[..., object]]] = {}  # by the function that is mirrored
loaded: dict[Callable[..., object], Kernel] = {}
_failure: str | None = None
_lock = threading.Lock()


def with_kernel(find: Callable[[], Callable[P, R | None]]) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """Register a kernel on a function, for `Backend.run`. A change to either must be made in both.

    `find` is called at the kernel's first use, since importing Numba takes time.
    """

    def register(function: Callable[P, R]) -> Callable[P, R]:
        finders[function] = find
        return function

    return register


def give_up(error: BaseException) -> None:
    """Use no kernel from now on, and say so once."""
    global _failure
    with _lock:
        is_first, _failure = _failure is None, _failure or f"{type(error).__name__}: {error}".splitlines()[0][:200]
        loaded.clear()
    if is_first:
        warnings.warn(
            f"Numba cannot be used ({_failure}), so everything runs on torch, which is slower on a CPU. "
            "Installing torchdarn again brings a version of Numba that it knows",
            stacklevel=1,
        )


@cache
def _import_compiler() -> None:
    try:
        importlib.import_module("torchdarn.kernels.jit.threads")
    except Exception as error:  # an import runs foreign code, which may raise anything
        give_up(error)


def kernels_work() -> bool:
    _import_compiler()
    return _failure is None


def load(function: Callable[..., object]) -> Kernel | None:
    find = finders[function]
    if not kernels_work():
        return None
    try:
        kernel = find()
    except Exception as error:
        give_up(error)
        return None
    name = f"{kernel.__module__.rpartition('.')[2]}.{kernel.__name__}"
    loaded[function] = found = Kernel(kernel, _STORED_NAMES.get(name, name))
    return found
