# Optimal interpolation from the climatology.
name: optimal_interpolation
