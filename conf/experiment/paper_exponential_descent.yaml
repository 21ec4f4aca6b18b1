# @package _global_
# Adaptive gamma on exponential observations, refusing steps that raise the residual norm.
defaults:
  - /setting: paper
  - override /observation: exponential
repeats: 32
filter: {descent_only: true}
