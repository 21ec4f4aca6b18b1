# @package _global_
# Sakov and Oke (2008). Published analysis RMSE: 0.18.
defaults:
  - /setting: sakov_oke
  - override /model: lorenz96
  - override /observation: linear
  - override /filter: denkf
ensemble_size: 40
filter: {inflation: 1.01}
