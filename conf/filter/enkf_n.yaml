# The finite-size ensemble Kalman filter, which finds its own inflation.
name: enkf_n
