# @package _global_
# Analysis RMSE listed by DAPPER for its setting bocquet2019: 0.11. Kuramoto-Sivashinsky, all observed.
defaults:
  - override /model: kuramoto_sivashinsky
  - override /observation: linear
  - override /filter: letkf
observation: {stride: 1, every: 2}
initial: {near_truth: true, variance: 0.001}
ensemble_size: 16
steps: 40000
burn_in: 4000
filter: {inflation: 1.02, rotate: true, localization: 51}
