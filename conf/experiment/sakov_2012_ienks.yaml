# @package _global_
# Sakov et al. (2012). Published analysis RMSE: 0.46.
defaults:
  - /setting: sakov_oke
  - override /model: lorenz96
  - override /observation: linear
  - override /filter: ienks
ensemble_size: 25
observation: {every: 12}
steps: 12000
filter: {inflation: 1.2, lag: 1, max_iterations: 10}
