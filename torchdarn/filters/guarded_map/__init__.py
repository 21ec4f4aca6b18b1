"""The default filter. Start at `cycle`, which lists its steps in order; each has a file of its own.

`filter` has the public settings, `mechanisms` the internal switches, `setup` what is worked out once for a run, and
`memory` what is carried from cycle to cycle. Each constant stands at the top of the step that uses it.
"""
