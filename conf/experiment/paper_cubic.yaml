# @package _global_
# Adaptive gamma on cubic observations.
defaults:
  - /setting: paper
  - override /observation: cubic
repeats: 32
