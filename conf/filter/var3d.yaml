# 3D-Var, with a static covariance.
name: var3d
