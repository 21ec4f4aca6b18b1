# Needs observation.function=module.name.
name: custom
