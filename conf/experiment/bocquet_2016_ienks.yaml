# @package _global_
# Analysis RMSE listed by DAPPER for Bocquet (2016): 0.42. There the taper moves with the flow, and here it does not.
defaults:
  - /setting: sakov_oke
  - override /model: lorenz96
  - override /observation: linear
  - override /filter: ienks
observation: {every: 8}
ensemble_size: 10
steps: 8000
filter: {inflation: 1.07, localization: 12}
