# @package _global_
# Analysis RMSE listed by DAPPER for Spantini et al. (2019): 0.52. Half of Lorenz-96, every 0.4 time units.
defaults:
  - override /model: lorenz96
  - override /observation: linear
  - override /filter: ienks
model: {dt: 0.02, spin_up: 1250}
observation: {stride: 2, every: 20, variance: 0.5}
initial: {near_truth: true, variance: 0.1}
ensemble_size: 40
steps: 40000
burn_in: 1000
filter: {inflation: 1.1, lag: 2}
