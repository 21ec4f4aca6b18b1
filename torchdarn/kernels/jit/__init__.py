"""How kernels are compiled, cached and run on threads. Nothing else touches Numba's internals."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
