# 4D-Var, with a static covariance and the adjoint from autograd.
name: var4d
