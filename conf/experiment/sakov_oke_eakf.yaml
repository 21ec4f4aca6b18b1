# @package _global_
# Sakov and Oke (2008). Published analysis RMSE: 0.23.
defaults:
  - /setting: sakov_oke
  - override /model: lorenz96
  - override /observation: linear
  - override /filter: eakf
ensemble_size: 7
filter: {inflation: 1.07, rotate: true, localization: 10.92}
