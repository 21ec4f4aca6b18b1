# @package _global_
# The corners of the grids above, on enough seeds for a claim about stability.
defaults:
  - /setting: paper
repeats: 32
cases:
  grid:
    grid:
      ensemble_size: [5, 20]
      observation.every: [2, 60]
      observation.variance: [0.01, 1, 10]
  misspecified:
    grid:
      model.forcing: [4, 12]
      observation.assumed_variance: [0.25, 10]
