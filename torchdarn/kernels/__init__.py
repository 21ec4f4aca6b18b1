"""Numba fast paths for the CPU. Each function on tensors mirrors torch code, which its docstring names.

`simd` gives the kernels an explicit four-lane vector, `bridge` moves tensors in and out, `compiling` and `threads` run
them, and `numerics.backend` picks between a kernel and its definition. A kernel computes in float64 and treats each
experiment alone, so its result has the same bits in any batch and on any number of threads.
"""
