# The deterministic EnKF.
name: denkf
