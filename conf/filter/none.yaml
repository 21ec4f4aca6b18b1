# No assimilation.
name: none
