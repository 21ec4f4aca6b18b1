# @package _global_
# Listed by DAPPER for Sakov and Oke (2008). Analysis RMSE: 0.24.
defaults:
  - /setting: sakov_oke
  - override /model: lorenz96
  - override /observation: linear
  - override /filter: ekf
steps: 1000
filter: {inflation: 1.0593}  # a factor of 10 on the covariance in a unit of time
