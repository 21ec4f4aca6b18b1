"""Numba fast paths for the CPU. Each function on tensors mirrors the torch function that it is registered on.

A kernel computes in float64 and treats each experiment alone, so its result has the same bits in any batch and on any
number of threads. The torch code names its kernel through this package, which imports a module at its first use.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
