# The iterative ensemble Kalman smoother.
name: ienks
