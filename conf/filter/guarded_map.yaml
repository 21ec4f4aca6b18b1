# A localized MAP update, with residual nudging as its guard.
name: guarded_map
