# @package _global_
# Listed by DAPPER for Sakov and Oke (2008). Analysis RMSE: 0.41.
defaults:
  - /setting: sakov_oke
  - override /model: lorenz96
  - override /observation: linear
  - override /filter: var3d
steps: 1000
filter: {covariance_scale: 0.02}
