# @package _global_
# Constant gamma on cubic observations.
defaults:
  - /setting: paper
  - override /observation: cubic
  - override /filter: ietkf_rn_const
repeats: 32
