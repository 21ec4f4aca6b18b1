# @package _global_
# Lorenz-96 with all 40 variables observed at each step, R = I, from a start near the truth.
observation: {stride: 1, every: 1}
initial: {near_truth: true, variance: 0.001}
steps: 5000
burn_in: 400
