# @package _global_
# The footnote: linear observations, with the localized and inflated ensemble covariance as C.
defaults:
  - /setting: paper
  - override /observation: linear
steps: 10000
repeats: 8
filter: {covariance: ensemble, inflation: 1.08, localization: 4, beta: 1}
grid:
  observation.every: [1, 2, 4]
