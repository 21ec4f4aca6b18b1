# @package _global_
# guarded_map with its defaults, from a cold start, on the paper's problem with longer gaps and on published settings.
defaults:
  - override /filter: guarded_map
seed: 2026
repeats: 16
baseline: false
log: {experiments: 1}
cases:
  cubic, every 4: &cubic {steps: 10000, burn_in: 1000}
  cubic, every 8: {<<: *cubic, observation.every: 8}
  cubic, every 12: {<<: *cubic, observation.every: 12}
  Sakov and Oke, N = 24: &sakov
    {observation: linear, observation.stride: 1, observation.every: 1, ensemble_size: 24, steps: 1000, burn_in: 400}
  Sakov and Oke, N = 7: {<<: *sakov, ensemble_size: 7}
  all observed, every 12: {<<: *sakov, observation.every: 12, ensemble_size: 25, steps: 12000}
  half observed, every 8:
    {observation: linear, observation.every: 8, observation.variance: 0.5, ensemble_size: 40, steps: 16000, burn_in: 400}
  Lorenz-63, every 25:
    {<<: *sakov, model: lorenz63, observation.every: 25, observation.variance: 2, ensemble_size: 10, steps: 25000,
     burn_in: 1600}
  Kuramoto-Sivashinsky:
    {<<: *sakov, model: kuramoto_sivashinsky, observation.every: 2, ensemble_size: 16, steps: 8000, burn_in: 4000,
     repeats: 4}
  half the ring:
    {observation: custom, observation.function: hard_operators.first_half, model.dt: 0.005,
     model.spin_up: 5000, observation.every: 10, ensemble_size: 10, steps: 20000, burn_in: 4000}
