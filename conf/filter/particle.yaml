# The regularized particle filter.
name: particle
