# The ensemble transform Kalman filter; local if filter.localization is set.
name: etkf
