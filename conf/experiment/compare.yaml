# @package _global_
# No assimilation, the standard filters at their best settings, the paper's filter and guarded_map, on the same truths.
repeats: 16
seed: 2026
baseline: false
diagnostics: false
log: {experiments: 1}
best_of: [filter.inflation, filter.localization]
grid:
  initial.near_truth: [false, true]
cases:
  no assimilation: {filter: none}
  ETKF:
    filter: etkf
    grid: &global
      filter.inflation: [1.0, 1.02, 1.05, 1.1, 1.2, 1.4, 1.8]
  IEnKS: {filter: ienks, grid: *global}
  EnKF:
    filter: enkf
    grid: &local
      filter.inflation: [1.0, 1.02, 1.05, 1.1, 1.2, 1.4]
      filter.localization: [0.75, 1.5, 3, 7, 16, 32]
  DEnKF: {filter: denkf, grid: *local}
  EAKF: {filter: eakf, grid: *local}
  LETKF: {filter: letkf, grid: *local}
  IETKF-RN (the paper): {filter: ietkf_rn}
  LETKF with the guard:
    filter: letkf
    filter.guard: true
    grid: {filter.inflation: [1.05, 1.2], filter.localization: [1.5, 3, 7]}
  guarded MAP, guard off: {filter: guarded_map, filter.guard: false, filter.bounds: "off", grid: *global}
  guarded MAP: {filter: guarded_map}
