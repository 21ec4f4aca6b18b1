"""What all else computes with: arrays from users, linear algebra, draws, covariances, geometry, and the machine."""
