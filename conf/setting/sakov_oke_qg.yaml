# @package _global_
# The double gyre under 300 moving sensors with R = 4I, every 4 steps: 300 cycles, of which 50 are dropped.
observation: {every: 4, variance: 4}
ensemble_size: 25
steps: 1200
burn_in: 200
repeats: 1
baseline: false
