"""The list of all library functions that a plain function may call, each with the arguments that are accepted.

A rule's parameters follow the library's own, in its order. An argument that a rule lacks, such as `out`, is refused.
"""

import operator
import sys

import numpy as np

from torchdarn.tracing.calls import Operation
from torchdarn.tracing.listed import of_layers, of_numpy, of_python, of_torch  # noqa: F401 (they fill the tables)
from torchdarn.tracing.listed.table import FUNCTIONS, NUMPY_METHODS, TORCH_METHODS, only_moved, unary

__all__ = ["FUNCTIONS", "MATRIX_TRANSPOSED", "NUMPY_METHODS", "TORCH_METHODS", "TRANSPOSED", "find_operation"]
_SCIPY_SPECIAL = ("expit", "erf")  # found by name, so that SciPy need not be imported
TRANSPOSED = Operation("the attribute T", operator.attrgetter("T"), only_moved, gives_new_array=False)
MATRIX_TRANSPOSED = Operation("the attribute mT", operator.attrgetter("mT"), only_moved, gives_new_array=False)


def find_operation(function: object) -> Operation | None:
    if isinstance(function, np.ufunc) and function.__name__ in _SCIPY_SPECIAL:
        name = function.__name__
        if id(function) == id(getattr(sys.modules.get("scipy.special"), name, None)):
            return Operation(f"scipy.special.{name}", function, unary(name))
    return FUNCTIONS.get(id(function))
