# The slow variables of two_scale_lorenz.
name: slow
stride: 1
