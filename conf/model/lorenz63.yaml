name: lorenz63
size: 3
dt: 0.01
spin_up: 2000
