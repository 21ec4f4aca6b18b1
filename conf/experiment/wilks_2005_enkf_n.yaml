# @package _global_
# Analysis RMSE listed by DAPPER for Wilks (2005): 0.27.
defaults:
  - /setting: wilks_2005
  - override /model: two_scale_lorenz
  - override /observation: slow
  - override /filter: enkf_n
