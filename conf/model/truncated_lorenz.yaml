# The slow variables of two_scale_lorenz, with the polynomial model.closure for the fast ones.
name: truncated_lorenz
size: 8
dt: 0.05
spin_up: 500
forcing: 20.0
