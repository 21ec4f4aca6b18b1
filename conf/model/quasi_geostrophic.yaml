# The double gyre, on model.side (129) points each way. Truth and members are states of a long free run.
name: quasi_geostrophic
size: null
dt: 1.25
spin_up: 0
