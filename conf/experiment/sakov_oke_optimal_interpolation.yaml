# @package _global_
# Listed by DAPPER for Sakov and Oke (2008). Analysis RMSE: 0.95.
defaults:
  - /setting: sakov_oke
  - override /model: lorenz96
  - override /observation: linear
  - override /filter: optimal_interpolation
steps: 1000
