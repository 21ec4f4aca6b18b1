"""Where variables and sensors are, and the tapers that cut the covariances of distant ones."""
