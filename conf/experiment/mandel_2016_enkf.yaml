# @package _global_
# Analysis RMSE listed by DAPPER for Mandel et al. (2016): 0.20. Lorenz-63 through x³ with R = 8, which is x³/5 with
# R = 8/25, and model noise of 0.01 a cycle.
defaults:
  - /setting: sakov_2012_lorenz63
  - override /model: lorenz63
  - override /observation: cubic
  - override /filter: enkf
model: {noise: 2.857e-4}
observation: {every: 35, variance: 0.32}
ensemble_size: 100
steps: 35000
filter: {inflation: 1.03}
