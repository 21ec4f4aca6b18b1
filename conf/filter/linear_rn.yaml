# Residual nudging for linear observations, by the choice of gamma.
name: linear_rn
