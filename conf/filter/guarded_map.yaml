# A MAP update that tunes itself, with residual nudging as its guard.
name: guarded_map
