"""The steps of `filters.guarded_map`."""
