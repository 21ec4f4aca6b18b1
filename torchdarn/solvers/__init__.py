"""Batched least-squares solvers.

`settle` runs any iteration until each experiment has stopped. On it stands `loop`, the paper's Levenberg-Marquardt
iteration, with its `steps` and γ `schedules`. Derivatives come from `jacobians`.
"""
