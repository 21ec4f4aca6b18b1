# @package _global_
# Sakov and Oke (2008). Published analysis RMSE: 0.18.
defaults:
  - /setting: sakov_oke
  - override /model: lorenz96
  - override /observation: linear
  - override /filter: etkf
steps: 1000  # the published score's window; at so little inflation, longer runs now and then lose the truth
ensemble_size: 24
filter: {inflation: 1.013, rotate: true}
