# The serial, localized ensemble adjustment Kalman filter.
name: eakf
