# @package _global_
# Listed by DAPPER for Sakov and Oke (2008). Analysis RMSE: 0.21.
defaults:
  - /setting: sakov_oke
  - override /model: lorenz96
  - override /observation: linear
  - override /filter: enkf_n
steps: 1000  # the published score's window
ensemble_size: 24
filter: {rotate: true}
