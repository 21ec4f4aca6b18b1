"""Statistics, transforms and rotations of an ensemble, and the paper's iteration."""
