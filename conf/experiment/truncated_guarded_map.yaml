# @package _global_
# The truth, the observations and the window of Wilks (2005), with the truncated model in the filter, one step a cycle.
# The score is over the 8 slow variables. No score is listed for it.
defaults:
  - /setting: wilks_2005
  - override /model: truncated_lorenz
  - override /observation: linear
  - override /filter: guarded_map
truth: {model: two_scale_lorenz}
observation: {stride: 1, every: 1}
steps: 1280
burn_in: 120
