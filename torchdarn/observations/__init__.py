"""Observations: `record` is what users hand over, `schedule` lays it out for a batch, `observed` is one time of it."""
