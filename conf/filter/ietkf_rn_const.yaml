# The same with a constant gamma.
name: ietkf_rn_const
