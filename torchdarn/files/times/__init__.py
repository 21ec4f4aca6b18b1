"""Dates, durations and CF units, and from those to the model's steps."""
