# @package _global_
# Constant gamma on exponential observations.
defaults:
  - /setting: paper
  - override /observation: exponential
  - override /filter: ietkf_rn_const
repeats: 32
