# The local ETKF.
name: letkf
