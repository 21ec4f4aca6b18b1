# @package _global_
# The problem of Bao, Zhang and Zhang (2024) at its published size. Their filter's last cycle has an RMSE of 0.204.
defaults:
  - /setting: arctan
  - override /model: lorenz96
  - override /observation: arctan
  - override /filter: guarded_map
model: {size: 1000000}
repeats: 1
baseline: false
