# @package _global_
# Sakov et al. (2012). Published analysis RMSE: 0.31.
defaults:
  - /setting: sakov_2012_lorenz63
  - override /model: lorenz63
  - override /observation: linear
  - override /filter: ienks
filter: {inflation: 1.02, rotate: true}
