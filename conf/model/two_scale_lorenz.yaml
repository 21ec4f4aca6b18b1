# model.slow (8) slow variables, and then model.fast (32) fast ones for each.
name: two_scale_lorenz
size: null
dt: 0.005
spin_up: 1000
forcing: 20.0
