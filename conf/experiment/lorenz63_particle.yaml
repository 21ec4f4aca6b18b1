# @package _global_
# Listed by DAPPER for Sakov et al. (2012). Analysis RMSE: 0.28.
defaults:
  - /setting: sakov_2012_lorenz63
  - override /model: lorenz63
  - override /observation: linear
  - override /filter: particle
ensemble_size: 800
filter: {resample_below: 0.2, bandwidth: 0.346}  # 0.9 times Scott's N^(-1/7)
