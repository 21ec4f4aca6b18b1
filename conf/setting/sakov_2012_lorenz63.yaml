# @package _global_
# Lorenz-63 with all variables observed every 25 steps, R = 2I, from a start near the truth.
observation: {stride: 1, every: 25, variance: 2}
initial: {near_truth: true, variance: 2}
ensemble_size: 10
steps: 25000
burn_in: 1600
