"""How a state is cut into small problems, and the tapered covariance of each."""
