# @package _global_
# What the paper's studies share. They need neither the free run nor the ensemble diagnostics.
baseline: false
diagnostics: false
log: {experiments: 1}
