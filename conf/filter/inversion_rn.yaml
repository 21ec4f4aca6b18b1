# Residual nudging by observation inversion, around filter.inner.
name: inversion_rn
