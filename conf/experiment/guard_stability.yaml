# @package _global_
# Does guarded_map diverge from a cold start? Its defaults were chosen on other seeds.
defaults:
  - override /filter: guarded_map
seed: 2026
repeats: 256
grid:
  observation: [cubic, exponential]
