# The state, interpolated on the grid of model.coordinates to observation.locations, or to a file's coordinates.
name: interpolated
