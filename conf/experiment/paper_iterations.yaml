# @package _global_
# The cap on the iterations.
defaults:
  - /setting: paper
steps: 10000
repeats: 4
grid:
  filter.max_iterations: [1, 10, 100, 1000, 10000, 100000]
