# @package _global_
# Lorenz-96 with 10,000 variables, the arctan of each observed every 10 steps to within 0.05, from a cold start
# (Bao, Zhang and Zhang 2024). The last 50 of its 150 cycles are scored. It goes with observation=arctan.
model: {size: 10000, dt: 0.01, spin_up: 1000}
observation: {stride: 1, every: 10, variance: 0.0025}
initial: {mean: 0, variance: 1}
ensemble_size: 20
steps: 1500
burn_in: 1000
