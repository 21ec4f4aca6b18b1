# @package _global_
# guarded_map with its defaults over 10,000 steps, from a cold start, on hard operators and with handicaps.
defaults:
  - override /filter: guarded_map
seed: 2026
repeats: 16
steps: 10000
cases:
  cubic: {}
  exponential: {observation: exponential}
  cubic, F = 6: {model.forcing: 6}
  cubic, N = 5: {ensemble_size: 5}
  opaque NumPy cubic: {observation: custom, observation.function: hard_operators.opaque_cubic}
  product of neighbours: {observation: custom, observation.function: hard_operators.product}
  saturating: {observation: custom, observation.function: hard_operators.saturating}
  ramp: {observation: custom, observation.function: hard_operators.ramp}
  absolute value: {observation: custom, observation.function: hard_operators.absolute}
