# Needs model.function=module.name: one step, or with model.kind=ode a right-hand side.
name: custom
spin_up: 500
