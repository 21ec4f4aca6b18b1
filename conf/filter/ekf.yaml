# The extended Kalman filter.
name: ekf
