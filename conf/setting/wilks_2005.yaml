# @package _global_
# Two-scale Lorenz with the 8 slow variables observed every 10 steps, R = 0.1 I, from a start near the truth.
# The window is 64 time units, of which 6 are dropped. The score is over all 264 variables.
observation: {every: 10, variance: 0.1}
initial: {near_truth: true, variance: 0.01}
ensemble_size: 20
steps: 12800
burn_in: 1200
