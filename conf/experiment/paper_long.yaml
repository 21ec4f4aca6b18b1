# @package _global_
# 100,000 steps.
defaults:
  - /setting: paper
steps: 100000
repeats: 32
log: {trace_steps: [4, 50000]}
