# The paper's iterative ETKF with residual nudging.
name: ietkf_rn
