# Damped advection round a ring, or x <- M x with model.matrix. Without noise it would come to rest.
name: linear
size: 40
dt: 1.0
spin_up: 500
noise: 0.04
