# The stochastic EnKF, with perturbed observations.
name: enkf
