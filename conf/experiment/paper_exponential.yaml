# @package _global_
# Adaptive gamma on exponential observations.
defaults:
  - /setting: paper
  - override /observation: exponential
repeats: 32
