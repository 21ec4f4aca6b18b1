name: kuramoto_sivashinsky
size: 128
dt: 0.5
spin_up: 500
