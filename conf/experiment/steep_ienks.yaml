# @package _global_
# Analysis RMSE in the plots of Grudzien and Bocquet's (2022) repository: 0.27 for the IEnKS, and 0.185 for their
# SIEnKS. Both were tuned, and so are the lag and the inflation here, on another seed.
defaults:
  - /setting: sakov_oke
  - override /model: lorenz96
  - override /observation: steep
  - override /filter: ienks
ensemble_size: 21
steps: 25000
burn_in: 5000
filter: {inflation: 1.02, rotate: true, lag: 15, max_iterations: 3}
