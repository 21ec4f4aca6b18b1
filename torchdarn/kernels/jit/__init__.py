"""How kernels are compiled, cached and run on threads. Nothing else touches Numba's internals."""
