# @package _global_
# Other readings of the paper, tried where our results differ from its own.
defaults:
  - /setting: paper
repeats: 32
cases:
  no assimilation: {filter: none}
  cubic, gamma by 1 - 1/(i+1): {filter.schedule: harmonic}
  cubic, gamma0 x 100: {filter.gamma_scale: 100}
  cubic, gamma0 x 10,000: {filter.gamma_scale: 10000}
  cubic, 4,000 iterations: {filter.max_iterations: 4000}
  exponential, gamma by 1 - 1/(i+1): {observation: exponential, filter.schedule: harmonic}
  exponential, gamma0 x 100: {observation: exponential, filter.gamma_scale: 100}
  exponential, gamma0 x 10,000: {observation: exponential, filter.gamma_scale: 10000}
  exponential, alpha 1e-5: {observation: exponential, filter.perturbation: 1e-5}
  LM-EnRML, lambda0 1: {filter: lm_enrml, filter.damping: 1}
  LM-EnRML, lambda0 1e12: {filter: lm_enrml, filter.damping: 1e12}
