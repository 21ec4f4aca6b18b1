# @package _global_
# Ensemble size x interval x {full, half} x {linear, cubic}.
defaults:
  - /setting: paper
steps: 10000
repeats: 2
grid:
  observation: [linear, cubic]
  observation.stride: [1, 2]
  ensemble_size: [5, 10, 15, 20]
  observation.every: [1, 2, 4, 8, 12, 16, 20, 24, 28, 32, 36, 40, 44, 48, 52, 56, 60]
