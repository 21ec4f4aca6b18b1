# Needs filter.function=module.Class: a subclass of torchdarn.Filter. Its own settings are keys under filter too.
name: custom
