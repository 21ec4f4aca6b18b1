# @package _global_
# Lorenz-63 with all variables observed every 12 steps, R = 8I, from a start near the truth: 2,000 cycles.
observation: {stride: 1, every: 12, variance: 8}
initial: {near_truth: true, variance: 2}
ensemble_size: 50
steps: 24000
burn_in: 1600
