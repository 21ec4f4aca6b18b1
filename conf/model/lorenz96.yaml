name: lorenz96
size: 40
dt: 0.05
spin_up: 500
