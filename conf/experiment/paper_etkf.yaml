# @package _global_
# The ETKF on cubic observations. The half-widths are the paper's 0.1 to 0.9 of the 40 variables.
defaults:
  - /setting: paper
  - override /filter: etkf
repeats: 32
grid:
  filter:
    inflation: [1.05, 1.1, 1.15, 1.2, 1.25, 1.3]
    localization: [4, 12, 20, 28, 36]
