# @package _global_
# Listed by DAPPER for Sakov and Oke (2008). Analysis RMSE: 0.37.
defaults:
  - /setting: sakov_oke
  - override /model: lorenz96
  - override /observation: linear
  - override /filter: var4d
observation: {every: 4}
steps: 4000
# B = 0.02 I. DAPPER lists the factor alone. On the identity its factors give its scores for lags 1, 2 and 4; on the
# climatology, its default today, this one gives 0.50.
filter: {lag: 4, covariance: identity, covariance_scale: 0.02}
