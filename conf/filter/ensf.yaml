# The ensemble score filter.
name: ensf
