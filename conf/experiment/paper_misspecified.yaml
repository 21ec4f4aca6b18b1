# @package _global_
# A wrong forcing and a wrong observation variance.
defaults:
  - /setting: paper
steps: 10000
repeats: 2
grid:
  model.forcing: [4, 6, 8, 10, 12]
cases:
  half:
    grid:
      observation.assumed_variance: [0.25, 0.5, 1, 2, 5, 10]
  full:
    observation.stride: 1
