"""Batched least-squares solvers.

`settle` runs any iteration until each experiment has stopped. On it stand `loop`, the paper's Levenberg-Marquardt
iteration, with its `steps` and γ `schedules`, and `gauss_newton`, which finds a MAP estimate. Both get derivatives
from `jacobians`.
"""
